"""`wrap`: infer and fill with a generator that was trained elsewhere."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from abpkit.api.choosing import choose_settings
from abpkit.api.parts import AnyPrior, Parts
from abpkit.api.trained import Model
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds import kind_named
from abpkit.media.base import numbered
from abpkit.media.formats import Facts
from abpkit.media.pixels import Span
from abpkit.methods.assembly import Assembly
from abpkit.methods.run import Record
from abpkit.model.contracts import verify_generator
from abpkit.model.modules import FrozenGenerator
from abpkit.model.registry import Registry
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Split

DRAWS = 512  # They stand in for training examples: as starts, and for the linear models.
PASSES = 100
SIGMA = 0.1
_ANY = {"any_span": True}  # DATA that is ordinary pictures is scaled to the span.
_OVERSHOOT = 0.25  # How far past [0, 1] a network with no last activation may stray.


@torch.no_grad()
def wrap(
    generator: Callable[[Tensor], Tensor],
    latent_dim: int,
    *,
    shape: tuple[int, ...] | None = None,
    prior: AnyPrior = "gaussian",
    sigma: float = SIGMA,
    device: str = "auto",
    backend: str = "auto",
) -> Model:
    """A model, for `infer`, `evaluate` and `synthesize`, from the generator of a GAN or a VAE.

    Its weights are never changed. Pictures may be on any range, such as [-1, 1]: arrays that go
    beyond [0, 1] are taken to be on it too, and all other DATA is scaled to it.

    Args:
        generator: A module, or a method such as `vae.decode`, from [batch, latent_dim] to
            [batch, channels, height, width] or [batch, columns].
        latent_dim: The number of its latent factors.
        shape: One signal's (channels, height, width), if the generator gives pictures flat.
        prior: The one that it was trained with, as a spec or a `Prior`.
        sigma: How far data strays from what it can make, on the scale of `train`'s.
        device: "auto", "cpu", "cuda" or "cuda:N". The generator is moved there.
        backend: "auto", "triton" or "torch".

    Examples:
        >>> import abpkit, numpy as np, torch
        >>> model = abpkit.wrap(lambda z: z @ torch.tensor([[1.0, 2.0]]), latent_dim=1)
        >>> abpkit.infer(model, np.array([[1.0, np.nan]])).recovered.round().tolist()
        [[1.0, 2.0]]
    """
    runtime = choose_runtime(device, backend)
    registry = Registry()
    parts = Parts("full", prior, generator)
    settings = choose_settings(
        kind_named("object"), parts.labels | {"latent_dim": latent_dim, "sigma": sigma}
    )
    observation, built_prior, frozen = parts.build(registry, FrozenGenerator)
    with blaming(f"generator={settings.generator}"):
        if not isinstance(frozen, FrozenGenerator):
            raise AbpError("it has not been trained. Give it to abpkit.train.")
        made = frozen.probe(latent_dim, 64)
        shape = tuple(shape or made.shape[1:])
        kind = kind_named("vector" if len(shape) == 1 else "object")
        facts: Facts = {"columns": None} if len(shape) == 1 else _span(made)
        if len(shape) != kind.medium.axes + 1 or not kind.medium.allows(shape, facts):
            raise AbpError(
                f"it makes {list(shape)}, which is neither a row nor a picture of 8 to 256 pixels "
                "a side with channels first. If it is one, give its shape=."
            )
    settings = replace(
        choose_settings(kind, parts.labels | {"latent_dim": latent_dim}),
        preset="wrapped",
        sigma=sigma,
        copies=1,
        inference_steps=PASSES,
    )
    record = Record(shape, numbered(DRAWS), facts, parts.packages(registry), parts.objects)
    assembly = Assembly(kind, settings, shape)
    assembly.prepare_likelihood(observation, None)
    method = assembly.method(record, observation, built_prior, frozen)
    with blaming(f"generator={settings.generator}"):
        verify_generator(frozen)
    frozen.stand_for(Span.of(facts))

    method.place(runtime)
    model = method.model
    model.latents.copy_(model.draw(DRAWS, stream(0, "wrap")))
    store = Store(
        Measurements(frozen(part).cpu()) for part in model.latents.split(settings.batch_size)
    )
    split = Split(method.problem(store.to(runtime.device), observation), store)
    for trainer in method.stages(split):
        for _ in trainer.run():
            pass
        trainer.settle(last=True)
    record.finished = True
    return Model(method)


def _span(pictures: Tensor) -> Facts:
    """The values that stand for black and for white, unless they are 0 and 1."""
    ordered = pictures.flatten().sort().values
    low = float(ordered[len(ordered) // 100])
    high = float(ordered[-1 - len(ordered) // 100])
    if low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT:
        return {}
    least = float(ordered[0])
    most = float(ordered[-1])
    if least >= -1 and most <= 1:
        return Span((-1.0,), (1.0,)).facts | _ANY
    if least >= 0 and 100 < most <= 255:
        return Span((0.0,), (255.0,)).facts | _ANY
    return Span((1.5 * least - 0.5 * most,), (1.5 * most - 0.5 * least,)).facts | _ANY
