"""Plausible completions around a recovery, and so how sure it is.

A completion strays from the recovery by what another draw of Z changes, and by detail that no Z
holds. Both are conditioned to leave the measurements as they are (Matheron's rule).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.recovery.processes import DETAIL_LENGTH, Interpolator
from abpkit.recovery.recoverer import Inference, Recovery, example_keys
from abpkit.recovery.validation import Calibration, Validation
from abpkit.runtime.seeds import derive_seed, stream
from abpkit.runtime.tensors import per_channel, per_example
from abpkit_kernels import philox

STEPS_BETWEEN_DRAWS = 2
CALIBRATING_DRAWS = 8


@dataclass
class Completer:
    """Completions drawn from the likelihood itself, as suits discrete data."""

    inference: Inference

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        """So many completions of all the examples."""
        problem = self.inference.problem
        for index, outputs in enumerate(self._draws(known, recovery, count)):
            rng = stream(self.inference.seed, "draw", index)
            yield problem.impose(known, problem.observation.likelihood.sample(outputs, rng))

    def calibrate(self, validation: Validation, recovery: Recovery) -> None:
        """Fit the completions' spread to held-back values, if it is free."""

    def _draws(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        """f at draws of Z."""
        chains = self.inference.chains(known, recovery.latents.clone())
        for index in range(count):
            for step in range(STEPS_BETWEEN_DRAWS):
                outputs = chains.sweep(derive_seed(self.inference.seed, "completion", index, step))
            yield outputs


@dataclass
class GaussianCompleter(Completer):
    """sigma: each channel's, if the detail that f misses is just the likelihood's noise."""

    calibration: Calibration
    sigma: Tensor | None = None

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        for deviation in self._deviations(known, recovery, count):
            completion = recovery.signals.add(deviation, alpha=self.calibration.spread)
            yield self.inference.summary.clamp(completion)

    def calibrate(self, validation: Validation, recovery: Recovery) -> None:
        deviations = self._deviations(validation.known, recovery, CALIBRATING_DRAWS)
        validation.choose_spread(recovery, deviations)

    @cached_property
    def _condition(self) -> Interpolator:
        problem = self.inference.problem
        length = min(DETAIL_LENGTH, problem.process.length)
        return problem.interpolator(length, nugget=self.calibration.nugget)

    def _deviations(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        """Differences from the recovery that the sensor cannot see, before they are scaled."""
        inference, problem, like = self.inference, self.inference.problem, recovery.signals
        level, keys = self._detail_level(known, recovery), example_keys(known)
        nothing = problem.observation.sense(torch.zeros_like(like), known) * known.observed
        for index, outputs in enumerate(self._draws(known, recovery, count)):
            white = philox.normal(
                keys, like[0].numel(), derive_seed(inference.seed, "detail"), index
            )
            detail = level * problem.process.detail(white.view(like.shape))
            deviation = inference.expected(outputs) - recovery.generated + detail
            yield self._condition(replace(known, values=nothing), deviation)

    def _detail_level(self, known: Measurements, recovery: Recovery) -> Tensor:
        """How large the detail is that f(Z) misses, judged by what it misses of Y."""
        problem, signals = self.inference.problem, recovery.signals
        if self.sigma is not None:
            return per_channel(self.sigma, signals)
        missed = known.values - problem.observation.sense(recovery.generated, known)
        missed = missed * known.observed / problem.observation.sensor.measurement_gain
        variance = missed.square().flatten(1).sum(1) / known.counts
        # An example of which nothing is observed could be anything.
        variance = variance.where(known.counts > 0, problem.generator.unit.mean().square() / 4)
        return per_example(variance, signals).sqrt() * problem.process.detail_profile(signals)
