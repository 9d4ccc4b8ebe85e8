"""`wrap`: infer and fill with a generator that was trained elsewhere."""

from collections.abc import Callable

import torch
from torch import Tensor

from abpkit.api.choosing import choose_settings
from abpkit.api.options import chosen
from abpkit.api.parts import AnyPrior, AnySampler, Parts
from abpkit.api.trained import Model
from abpkit.columns.plain_medium import RowSchema
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds import kind_named
from abpkit.media.base import numbered
from abpkit.media.pixels import Span
from abpkit.methods.assembly import Assembly
from abpkit.methods.run import Record
from abpkit.model.contracts import verify_generator
from abpkit.model.modules import FrozenGenerator
from abpkit.model.registry import Registry
from abpkit.pictures.schema import PictureSchema
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Split

DRAWS = 512  # They stand in for training examples: as starts, and for the linear models.
WRAPPED = {"copies": 1, "robustness": 0.0, "inference_steps": 100}
WIDE = 2.5  # Draws that are so much wider than the prior's show the range of a row.
SIGMA = 0.1
_OVERSHOOT = 0.25  # How far past [0, 1] a network with no last activation may stray.


@torch.no_grad()
def wrap(
    generator: Callable[[Tensor], Tensor],
    latent_dim: int,
    *,
    shape: tuple[int, ...] | None = None,
    prior: AnyPrior = "gaussian",
    sigma: float = SIGMA,
    sampler: AnySampler | None = None,
    temperature: float | None = None,
    device: str = "auto",
    backend: str = "auto",
) -> Model:
    """A model, for `infer`, `evaluate` and `synthesize`, from the generator of a GAN or a VAE.

    A fill is the mean of the posterior under Gaussian noise. Where what f(Z) misses of a picture
    is clearly smooth, that is interpolated too.

    The weights are never changed. Pictures may be on any range, such as [-1, 1]: arrays that go
    beyond [0, 1] are taken to be on it too, and all other DATA is scaled to it.

    Args:
        generator: A module, or a method such as `vae.decode`, from [batch, latent_dim] to
            [batch, channels, height, width] or [batch, columns].
        latent_dim: The number of its latent factors.
        shape: One signal's (channels, height, width), if the generator gives pictures flat.
        prior: The one that it was trained with, as a spec or a `Prior`.
        sigma: How far data strays from what it can make, in each column's standard deviations,
            or on a scale where pictures span [-1, 1].
        sampler: How Z moves, as for `train`.
        temperature: That of the chains, as for `train`.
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
    parts, given = Parts.of("full", prior, generator, sampler)
    given |= chosen(latent_dim=latent_dim, sigma=sigma, temperature=temperature)
    settings = choose_settings(kind_named("object"), given, parts)
    observation, built_prior, frozen, _ = parts.with_defaults(settings).build(
        registry, FrozenGenerator
    )
    with blaming(f"generator={settings.generator}"):
        if not isinstance(frozen, FrozenGenerator):
            raise AbpError("it has not been trained. Give it to abpkit.train.")
        made = frozen.probe(latent_dim, 64)
        shape = tuple(shape or made.shape[1:])
        kind = kind_named("vector" if len(shape) == 1 else "object")
        schema = RowSchema() if len(shape) == 1 else _schema_of(made)
        if not (kind.medium.allows(shape) and schema.fits(shape)):
            raise AbpError(
                f"it makes {list(shape)}, which is neither a row nor a picture of 8 to 256 pixels "
                "a side with channels first. If it is one, give its shape=."
            )
    settings = choose_settings(kind, given, parts).changed(preset="wrapped", **WRAPPED)
    parts = parts.with_defaults(settings)
    record = Record(shape, numbered(DRAWS), schema, parts.packages(registry), parts.objects)
    assembly = Assembly(kind, settings, shape)
    assembly.prepare_likelihood(observation, None)
    method = assembly.method(
        record, observation, built_prior, frozen, registry.sampler(settings.sampler)
    )
    with blaming(f"generator={settings.generator}"):
        verify_generator(frozen)
    frozen.stand_for(schema.span)

    method.run.place(runtime)
    model = method.model
    model.latents.copy_(model.draw(DRAWS, stream(0, "wrap")))
    store = Store(
        Measurements(frozen(part).cpu()) for part in model.latents.split(settings.batch_size)
    )
    split = Split(method.problem(store.to(runtime.device), observation), store)
    for stage in method.stages(split):
        stage.finish()
    if isinstance(schema, RowSchema):  # The model is taken as true, and so are its intervals.
        method.run.summary.bounds = torch.stack(frozen(WIDE * model.latents).aminmax(dim=0))
        method.run.calibration.spread = 1.0
    record.finished = True
    return Model(method)


def _schema_of(pictures: Tensor) -> PictureSchema:
    """The values that stand for black and for white, unless they are 0 and 1."""
    ordered = pictures.flatten().sort().values
    low = float(ordered[len(ordered) // 100])
    high = float(ordered[-1 - len(ordered) // 100])
    if low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT:
        return PictureSchema()
    least = float(ordered[0])
    most = float(ordered[-1])
    if least >= -1 and most <= 1:
        return PictureSchema(Span((-1.0,), (1.0,)), any_span=True)
    if least >= 0 and 100 < most <= 255:
        return PictureSchema(Span((0.0,), (255.0,)), any_span=True)
    return PictureSchema(
        Span((1.5 * least - 0.5 * most,), (1.5 * most - 0.5 * least,)), any_span=True
    )
