"""`wrap`: infer and fill with a generator that was trained elsewhere."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from abpkit.api.parts import AnyPrior, Parts
from abpkit.api.trained import Model
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.media.base import numbered
from abpkit.media.formats import Facts
from abpkit.media.pictures.pixels import Span
from abpkit.model.contracts import verify_generator
from abpkit.model.modules import FrozenGenerator
from abpkit.model.registry import Registry
from abpkit.recipes import RECIPES
from abpkit.recipes.assembly import Assembly
from abpkit.recipes.presets import choose_settings
from abpkit.recipes.presets.wrapped import Wrapped
from abpkit.recipes.run import Record
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.seeds import stream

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
    """
    runtime, registry, parts = (
        choose_runtime(device, backend),
        Registry(),
        Parts("full", prior, generator),
    )
    settings = choose_settings(parts.labels | {"latent_dim": latent_dim, "sigma": sigma})
    observation, built_prior, frozen = parts.build(registry, FrozenGenerator)
    with blaming(f"generator={settings.generator}"):
        if not isinstance(frozen, FrozenGenerator):
            raise AbpError("it has not been trained. Give it to abpkit.train.")
        made = frozen.probe(latent_dim, 64)
        shape = tuple(shape or made.shape[1:])
        recipe = RECIPES["vector" if len(shape) == 1 else "object"]
        facts: Facts = {"columns": None} if len(shape) == 1 else _span(made)
        if len(shape) != recipe.medium.axes + 1 or not recipe.medium.allows(shape, facts):
            raise AbpError(
                f"it makes {list(shape)}, which is neither a row nor a picture of 8 to 256 pixels "
                "a side with channels first. If it is one, give its shape=."
            )
    settings = replace(
        choose_settings(parts.labels | {"model": recipe.name, "latent_dim": latent_dim}),
        preset="wrapped",
        sigma=sigma,
        copies=1,
        inference_steps=PASSES,
    )
    record = Record(shape, numbered(DRAWS), facts, parts.packages(registry), parts.objects)
    assembly = Assembly(settings, shape)
    assembly.prepare_likelihood(observation, None)
    run = assembly.run(record, observation, built_prior, frozen)
    with blaming(f"generator={settings.generator}"):
        verify_generator(frozen)
    frozen.stand_for(Span.of(facts))

    run.place(runtime)
    model = run.model
    model.latents.copy_(model.draw(DRAWS, stream(0, "wrap")))
    store = Store(
        Measurements(frozen(part).cpu()) for part in model.latents.split(settings.batch_size)
    )
    preset, problem = Wrapped(run), run.problem(store.to(runtime.device))
    preset.initialise(problem)
    model.curvature.copy_(preset.probe(problem))
    return Model(run)


def _span(pictures: Tensor) -> Facts:
    """The values that stand for black and for white, unless they are 0 and 1."""
    ordered = pictures.flatten().sort().values
    low, high = float(ordered[len(ordered) // 100]), float(ordered[-1 - len(ordered) // 100])
    if low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT:
        return {}
    least, most = float(ordered[0]), float(ordered[-1])
    if least >= -1 and most <= 1:
        return Span((-1.0,), (1.0,)).facts | _ANY
    if least >= 0 and 100 < most <= 255:
        return Span((0.0,), (255.0,)).facts | _ANY
    return Span((1.5 * least - 0.5 * most,), (1.5 * most - 0.5 * least,)).facts | _ANY
