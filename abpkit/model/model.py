"""Everything that a run learns, and so everything that its checkpoint holds."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from abpkit.data.stack import chunks
from abpkit.generators import NETWORKS
from abpkit.learning.augmentation import Alterations, draw_amounts
from abpkit.media import MEDIA
from abpkit.media.base import Facts, Medium
from abpkit.model.component import Layout, per_channel
from abpkit.model.observation import GaussianLikelihood, Observation
from abpkit.model.prior import Prior
from abpkit.model.registry import blaming
from abpkit.recipes.settings import Settings
from abpkit.recovery.low_rank import LowRank
from abpkit.runtime.devices import Runtime
from abpkit.runtime.seeds import derive_seed, stream
from abpkit.runtime.shard import Share
from abpkit.synthesis.grain import Grain
from abpkit.synthesis.histogram import Tones


@dataclass
class Record:
    """What a checkpoint says about its run, besides the settings. It is stored as JSON."""

    shape: tuple[int, ...]
    names: list[str]
    facts: Facts
    packages: dict[str, dict[str, str]]
    fingerprint: str = ""  # Of the measurements, so that a run resumes only on the same ones.
    share_measured: float = 1.0  # Observed numbers, for each value of the signals.
    mirrored: bool = False  # Whether some altered copies are.
    trust: float = 1.0  # A recovery starts this far from the mean signal towards f(Z).
    length: float = 6.0  # Over how many positions the residual stays alike.
    spread: float = 1.5  # Scales how far completions stray from a recovery.
    step: int = 0
    epochs: float = 0.0
    seconds: float = 0.0
    calibrated_at: int | None = None
    finished: bool = False
    evaluation: dict[str, Any] = field(default_factory=dict)


def prepare_observation(
    observation: Observation, settings: Settings, shape: tuple[int, ...]
) -> None:
    """Tell a new observation model what signals it will see."""
    medium = MEDIA[settings.model]
    layout = Layout(shape, settings.model, medium.bounded, medium.ordered)
    with blaming("obs", observation.spec):
        observation.sensor.prepare(layout, stream(settings.seed, "sensor"))
        measured = observation.sensor(torch.zeros(1, *shape)).shape[1:]
        rng = stream(settings.seed, "likelihood")
        observation.likelihood.prepare(replace(layout, shape=tuple(measured)), rng)
    if type(observation.likelihood) is GaussianLikelihood:
        observation.likelihood.robustness = settings.robustness


class Model(nn.Module):
    """A trained generator with its prior, its observation model and its examples' latents.

    Pass it wherever a checkpoint's path would go. Its attributes are not public.
    Where several processes train it, each holds the names and the latents of its own `share`.
    """

    latents: Tensor  # [copies · examples, ...]: copy 0 of every example, then copy 1, and so on.
    curvature: Tensor  # [latent_dim]: the preconditioner. Zeros give the paper's plain step.
    bounds: Tensor  # [2, channels]: the least and the greatest value that a recovery may take.
    pca_mean: Tensor
    pca_basis: Tensor
    amounts: Tensor  # Of the alterations. They follow from the seed.

    def __init__(
        self, settings: Settings, record: Record, observation: Observation, prior: Prior
    ) -> None:
        super().__init__()
        self.settings, self.record, self.runtime = settings, record, Runtime()
        self.observation, self.prior = observation, prior
        self.share = Share.dealt(len(record.names))
        self.grain, self.tones, self.low_rank = Grain(), Tones(), LowRank()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(derive_seed(settings.seed, "weights"))
            build = NETWORKS[settings.network]
            self.generator = build(record.shape, settings.latent_dim, observation.likelihood.logits)
        latent_shape = self.generator.latent_shape
        with blaming("prior", settings.prior):
            layout = Layout(latent_shape, settings.model, False, self.medium.ordered)
            prior.prepare(layout, stream(settings.seed, "prior"))
        rows = settings.copies * len(record.names)
        self.register_buffer("latents", torch.zeros(rows, *latent_shape))
        self.register_buffer("curvature", torch.zeros(settings.latent_dim))
        self.register_buffer("bounds", torch.tensor([[-1.0], [1.0]]) * torch.finfo().max)
        self.register_buffer("pca_mean", torch.empty(0))
        self.register_buffer("pca_basis", torch.empty(0))
        self.register_buffer("amounts", draw_amounts(settings.seed), persistent=False)

    @property
    def medium(self) -> Medium:
        return MEDIA[self.settings.model]

    @property
    def alterations(self) -> Alterations:
        tinted = not self.generator.logits
        return Alterations(self.share.total, self.amounts, self.record.mirrored, tinted)

    @property
    def lifelike_latents(self) -> Tensor:
        """Those of the examples and of their mirror images, but of no other altered copy."""
        if not self.settings.altered:
            return self.latents
        return self.latents[: self.alterations.lifelike * len(self.record.names)]

    def keep(self, share: Share) -> None:
        """Let go of the examples that other processes own."""
        self.share, self.latents = share, self.latents[share.keys(self.settings.copies)]
        self.record.names = [self.record.names[row] for row in share.rows.tolist()]

    def parts(self, count: int | None = None) -> list[slice]:
        """The examples, or `count` new ones, in pieces that can each be recovered alone."""
        count = count or len(self.record.names)
        together = self.prior.couples_examples or self.medium.axes != 2 or self.medium.ordered
        if together or self.latents.ndim > 2:
            return [slice(0, count)]
        return chunks(count, math.prod(self.record.shape))

    @property
    def acting_prior(self) -> Prior:
        """The prior inside Langevin. The paper fits its prior only afterwards."""
        return Prior() if self.prior.learns_online and not self.settings.tuned else self.prior

    def place(self, runtime: Runtime) -> "Model":
        """Move to a device, and use its kernels and precision."""
        self.runtime = runtime
        self.to(runtime.device)
        self.generator.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        # Its 8 bits suit pictures, but would be heard in a sound and seen in a table.
        self.generator.autocast = runtime.bfloat16 and self.medium.bounded
        self.prior.kernels = runtime.kernels
        self.adopt(self.observation)
        return self

    def adopt(self, observation: Observation) -> None:
        """Put an observation model on this model's runtime."""
        observation.to(self.runtime.device)
        observation.sensor.kernels = observation.likelihood.kernels = self.runtime.kernels

    def set_noise(self, observation: Observation) -> None:
        """Give Gaussian noise its starting σ, in the signal's own units."""
        likelihood, unit = observation.likelihood, self.generator.unit
        if isinstance(likelihood, GaussianLikelihood):
            if not observation.sensor.direct:
                unit = unit.mean().expand(likelihood.sigma.shape)
            likelihood.sigma = self.settings.sigma * unit
            likelihood.least_sigma = 0.01 * unit

    def clamp(self, signals: Tensor) -> Tensor:
        return signals.clamp(*(per_channel(bound, signals) for bound in self.bounds))

    def fit_prior(self) -> None:
        """Fit the prior to the latents as they stand."""
        if type(self.prior).fit is Prior.fit:
            return
        latents = self.share.assemble(self.generator.interior(self.lifelike_latents))
        if latents is not None:
            with self._prior_on_cpu() as prior:
                prior.fit(latents, self.curvature.cpu())
        self.share.team.follow_buffers(self.prior, self.runtime.device)

    def draw(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        """Latents from the prior."""
        with self._prior_on_cpu() as prior:
            return prior.sample(shape, rng).to(self.runtime.device)

    @contextmanager
    def _prior_on_cpu(self) -> Iterator[Prior]:
        try:
            yield self.prior.cpu()
        finally:
            self.prior.to(self.runtime.device)
