"""The product runs a dense generator's chain in one launch, and only where that is the same."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import abpkit
from abpkit.inference.chains import Minibatch
from abpkit.inference.dense import DenseModel
from abpkit.kinds.vectors.example import readings
from abpkit.runtime import devices
from abpkit_kernels import TWINS

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training failed"),
    pytest.mark.usefixtures("brief"),
]


@pytest.fixture
def chains(monkeypatch):
    """The length of each chain that the kernel has run."""
    lengths = []

    def chain(*arguments):
        lengths.append(arguments[11])
        return TWINS.dense_chain(*arguments)

    monkeypatch.setattr(devices, "TWINS", replace(TWINS, dense_chain=chain))
    return lengths


def learned(width=6, **options):
    rows = readings(20, width, np.random.default_rng(0))
    usual = {"model": "vector", "obs": "masked:p0.3", "sampler": "langevin", "steps": 5}
    usual["latent_dim"] = 3
    return abpkit.train(rows, epochs=4, device="cpu", **usual | options).model._run.model


@pytest.mark.parametrize("model", ["linear", "vector"])
@pytest.mark.parametrize(("sampler", "length"), [("langevin", 5), ("joint", 4)])
def test_a_fused_chain_ends_where_single_steps_do(chains, monkeypatch, model, sampler, length):
    fused = learned(model=model, sampler=sampler).latents
    assert set(chains) == {length}
    monkeypatch.setattr(DenseModel, "of", lambda *parts: None)
    assert_close(fused, learned(model=model, sampler=sampler).latents, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"width": 33},
        {"latent_dim": 33},
        {"sampler": "mala"},
        {"prior": "sparse"},
        {"obs": "projected:k3"},
    ],
    ids=str,
)
def test_any_other_model_takes_the_usual_path(chains, options):
    assert learned(**options).latents.isfinite().all()
    assert not chains


def test_a_chain_of_30_steps_takes_at_most_three_launches(monkeypatch):
    pytest.importorskip("triton")
    from abpkit_kernels import dense_triton

    launches = []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if not op.is_view and op.overloadpacket is not torch.ops.aten.empty_like:
                launches.append(op)
            return op(*args, **kwargs or {})

    class Kernel:
        def __getitem__(self, grid):
            return lambda *arguments, **keywords: launches.append("dense_kernel")

    def counted(batch, latents, steps):
        with Counting():
            run(batch, latents, steps)
        raise TimeoutError

    run = Minibatch.run
    monkeypatch.setattr(Minibatch, "run", counted)
    monkeypatch.setattr(dense_triton, "dense_kernel", Kernel())
    monkeypatch.setattr(devices, "TWINS", replace(TWINS, dense_chain=dense_triton.dense_chain))
    with pytest.raises(TimeoutError):
        learned(steps=30)
    assert launches.count("dense_kernel") == 1
    assert len(launches) <= 3, launches
