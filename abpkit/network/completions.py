"""Plausible completions around a recovery, and so how sure it is.

A completion strays from the recovery by what another draw of Z changes, and by detail that no Z
holds. Both are conditioned to leave the measurements as they are (Matheron's rule).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from abpkit.core.tensors import per_channel, per_example
from abpkit.data.measurements import Measurements
from abpkit.network.recoverer import Inference, Recovery, example_keys
from abpkit.network.residual import Residual
from abpkit.runtime.seeds import derive_seed, stream
from abpkit.signals.processes import DETAIL_LENGTH, Interpolator
from abpkit.validation.calibration import Calibration
from abpkit_kernels import philox

STEPS_BETWEEN_DRAWS = 2


@dataclass
class Completer:
    """Completions drawn from the likelihood itself, as suits discrete data."""

    inference: Inference

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        """Draw so many completions of all the examples."""
        problem = self.inference.problem
        for index, outputs in enumerate(self._draws(known, recovery, count)):
            rng = stream(self.inference.seed, "draw", index)
            yield problem.impose(known, problem.observation.likelihood.sample(outputs, rng))

    def _draws(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        """The outputs f at draws of Z."""
        chains = self.inference.chains(known, recovery.latents.clone())
        for index in range(count):
            for step in range(STEPS_BETWEEN_DRAWS):
                outputs = chains.sweep(derive_seed(self.inference.seed, "completion", index, step))
            yield outputs


@dataclass
class GaussianCompleter(Completer):
    """Completions with Gaussian detail. That has each channel's `sigma`, if it is only noise."""

    residual: Residual
    calibration: Calibration
    sigma: Tensor | None = None

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        for deviation in self._deviations(known, recovery, count):
            completion = recovery.signals.add(deviation, alpha=self.calibration.spread)
            yield self.inference.summary.clamp(completion)

    @cached_property
    def _condition(self) -> Interpolator:
        length = min(DETAIL_LENGTH, self.residual.process.length)
        return self.residual.interpolator(length, nugget=self.calibration.nugget)

    def _deviations(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        """Differences from the recovery that the sensor cannot see, before they are scaled."""
        inference = self.inference
        problem = self.inference.problem
        like = recovery.signals
        level = self._detail_level(known, recovery)
        keys = example_keys(known)
        nothing = problem.observation.sense(torch.zeros_like(like), known) * known.observed
        for index, outputs in enumerate(self._draws(known, recovery, count)):
            white = philox.normal(
                keys, like[0].numel(), derive_seed(inference.seed, "detail"), index
            )
            detail = level * self.residual.process.detail(white.view(like.shape))
            deviation = inference.expected(outputs) - recovery.generated + detail
            yield self._condition(replace(known, values=nothing), deviation)

    def _detail_level(self, known: Measurements, recovery: Recovery) -> Tensor:
        """How large the detail is that f(Z) misses, judged by what it misses of Y."""
        problem = self.inference.problem
        signals = recovery.signals
        if self.sigma is not None:
            return per_channel(self.sigma, signals)
        missed = known.values - problem.observation.sense(recovery.generated, known)
        missed = missed * known.observed / problem.observation.sensor.measurement_gain
        variance = missed.square().flatten(1).sum(1) / known.counts
        # An example of which nothing is observed could be anything.
        unit = self.inference.model.generator.unit.mean()
        variance = variance.where(known.counts > 0, unit.square() / 4)
        return per_example(variance, signals).sqrt() * self.residual.process.detail_profile(signals)
