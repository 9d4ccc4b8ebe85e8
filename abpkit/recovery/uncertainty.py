"""Plausible completions around a recovery, and so how sure it is.

A completion strays from the recovery by what another draw of Z changes, and by detail that no Z
holds. Both are conditioned to leave the measurements as they are (Matheron's rule).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.component import per_channel, per_example
from abpkit.model.observation import GaussianLikelihood
from abpkit.recovery.baselines import LENGTHS
from abpkit.recovery.interpolation import Interpolator
from abpkit.recovery.interpolation.process import EXPONENTIAL, mix_colours, roughness
from abpkit.recovery.recoverer import Recoverer, Recovery
from abpkit.runtime.seeds import derive_seed, stream
from abpkit_kernels import philox

STEPS_BETWEEN_DRAWS = 2
DETAIL_LENGTH = 8.0  # Over how many pixels the detail that is missed stays alike.
EVEN_SHARE = 0.4  # Of that detail's variance. The rest lies where the recovery has edges.


class Completer:
    """Draws completions. The model's `record.spread`, fitted to held-back values, scales them."""

    def __init__(self, recoverer: Recoverer) -> None:
        self.recoverer, self.model = recoverer, recoverer.model
        self.sensor, self.likelihood = (
            recoverer.observation.sensor,
            recoverer.observation.likelihood,
        )
        self.condition = Interpolator(
            self.sensor, min(DETAIL_LENGTH, LENGTHS[self.model.medium.axes])
        )

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        """So many completions of all the examples."""
        if self.likelihood.logits:
            for index, (outputs, _) in enumerate(self._draws(known, recovery, count)):
                drawn = self.likelihood.sample(outputs, stream(self.recoverer.seed, "draw", index))
                yield known.values.where(known.observed, drawn) if self.sensor.direct else drawn
            return
        for deviation in self.deviations(known, recovery, count):
            yield self.model.clamp(recovery.signals.add(deviation, alpha=self.model.record.spread))

    def deviations(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        """Differences from the recovery that the sensor cannot see, before they are scaled."""
        level = self._detail_level(known, recovery)
        nothing = self.sensor(torch.zeros_like(recovery.signals)) * known.observed
        for outputs, noise in self._draws(known, recovery, count):
            deviation = self.recoverer.expected(outputs) - recovery.generated + level * noise
            yield self.condition(Measurements(nothing, known.mask), deviation)

    def _draws(
        self, known: Measurements, recovery: Recovery, count: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """f at draws of Z, each with noise of unit variance."""
        recoverer, like = self.recoverer, recovery.signals
        chains = recoverer.chains(known, recovery.latents.clone())
        seed = derive_seed(recoverer.seed, "detail")
        for index in range(count):
            for step in range(STEPS_BETWEEN_DRAWS):
                outputs = recoverer.sweep(chains, "completion", index, step)
            noise = philox.normal(chains.keys, like[0].numel(), seed, index).view(like.shape)
            yield outputs, _correlated(noise) if noise.ndim == 4 else noise

    def _detail_level(self, known: Measurements, recovery: Recovery) -> Tensor:
        """How large the detail is that f(Z) misses, judged by what it misses of Y."""
        signals = recovery.signals
        if signals.ndim == 2 and self.sensor.direct and type(self.likelihood) is GaussianLikelihood:
            return per_channel(self.likelihood.sigma, signals)
        missed = (known.values - self.sensor(recovery.generated)) * known.observed
        variance = missed.square().flatten(1).sum(1) / known.counts
        # An example of which nothing is observed could be anything.
        variance = variance.where(known.counts > 0, self.model.generator.unit.mean().square() / 4)
        level = per_example(variance, signals).sqrt()
        return level * _edginess(signals).sqrt() if signals.ndim == 4 else level


def _correlated(noise: Tensor) -> Tensor:
    def shape(white: Tensor) -> Tensor:
        return roughness(noise, DETAIL_LENGTH, -EXPONENTIAL / 2)(mix_colours(white, 0.5))

    impulse = torch.zeros_like(noise[:1])
    impulse[0, 0, noise.shape[2] // 2, noise.shape[3] // 2] = 1
    return shape(noise) / shape(impulse).norm()


def _edginess(pictures: Tensor) -> Tensor:
    """[batch, 1, H, W], of mean 1: large near edges, where a small slip makes a large error."""
    slopes = torch.gradient(pictures, dim=(2, 3))
    energy = (slopes[0].square() + slopes[1].square()).mean(1, keepdim=True)
    energy = roughness(energy, 1.5, -2)(energy).clamp(min=0) + 1e-9
    return EVEN_SHARE + (1 - EVEN_SHARE) * energy / energy.mean((2, 3), keepdim=True)


def spread_of(completions: Iterator[Tensor], centre: Tensor) -> Tensor:
    """The root mean square distance of some completions from the recovery."""
    total, count = torch.zeros_like(centre), 0
    for completion in completions:
        total, count = total + (completion - centre).square(), count + 1
    return (total / count).sqrt()
