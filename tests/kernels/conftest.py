from dataclasses import replace

import numpy as np
import pytest
import torch

import abpkit
from abpkit.kinds.objects.example import draw_scenes
from abpkit.kinds.tables.example import parcels
from abpkit.kinds.vectors.example import readings
from abpkit.runtime import devices
from abpkit_kernels import TWINS
from helpers import MODELS, tiny
from shortening import shorten


def jobs():
    """Every model that has a network, and every likelihood that has a kernel."""
    rng = np.random.default_rng(0)
    for model in MODELS:
        data, options = tiny(model)
        yield data, options | {"model": model, "obs": "masked:p0.3", "latent_dim": 3}
    scenes = draw_scenes(4, 8, rng)
    for obs in ("bernoulli", "masked:m2+categorical:3", "poisson:simulate=9"):
        yield scenes, {"model": "object", "obs": obs, "size": 8, "latent_dim": 2}
    yield parcels(30, rng), {"model": "table", "generator": "vector", "latent_dim": 2}
    for model, width in (("linear", 64), ("vector", 32)):  # The default d, and the widest rows.
        yield readings(40, width, rng), {"model": model, "preset": "paper", "obs": "masked:p0.3"}


@pytest.fixture(scope="session")
def real_calls():
    """Each kernel's name with its arguments, once for each form that they take in real runs."""
    calls = {}

    def recording(name, twin):
        def kernel(*arguments):
            form = name, *(getattr(x, "ndim", type(x)) for x in arguments)
            sizes = [len(arguments[4]), len(arguments[0][0])] if name == "dense_chain" else []
            calls.setdefault(
                (*form, *sizes),
                (name, torch.utils._pytree.tree_map_only(torch.Tensor, torch.clone, arguments)),
            )
            return twin(*arguments)

        return kernel

    kernels = {name: recording(name, twin) for name, twin in TWINS.operations().items()}
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        patch.setattr(devices, "TWINS", replace(TWINS, **kernels))
        for data, options in jobs():
            abpkit.train(data, epochs=2, device="cpu", **options)
    return list(calls.values())
