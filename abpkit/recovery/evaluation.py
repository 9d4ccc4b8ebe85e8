"""Score a recovery beside a simple baseline. Only here do originals meet results."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Recovery
from abpkit.recovery.summary import Summary
from abpkit.runtime.tensors import per_channel

_FIT_BASELINE = "PCA"
_BEST_PSNR = 200.0  # JSON has no infinity.


@dataclass(frozen=True)
class Evaluation:
    """Mean absolute error, and PSNR in decibels.

    on: what was compared. "hidden values" and "whole signals" are recoveries, scored against
        originals that the model never saw. "held-back values" are observed ones that it was not
        shown. "observed values" and "measurements" show only how well f(Z) fits what it was given.
    mae, psnr: of the result that is written. generator_*: of f(Z) alone.
    beats_baseline: whether the result is better than the baseline on both measures.
    generator_gain: on held-back values, the share of the error that f(Z) takes away from the same
        recovery without it. None where that was not measured.
    generator_failed: training left an f(Z) that fits the data far worse than their mean does.
    of_the_result: whether these scores say anything of the result. A fit does not of a fill.

    Pictures are on [0, 1]. One channel of measurements, or one variable of maps, is in its own
    units. A table's errors, and those of several variables, are in standard deviations.
    """

    on: str
    examples: int
    mae: float
    psnr: float
    generator_mae: float
    generator_psnr: float
    baseline: str
    baseline_mae: float
    baseline_psnr: float
    beats_baseline: bool = False
    generator_gain: float | None = None
    generator_failed: bool = False
    of_the_result: bool = True

    def __post_init__(self) -> None:
        better = self.mae < self.baseline_mae and self.psnr > self.baseline_psnr
        object.__setattr__(self, "beats_baseline", better)


class Scorer:
    """Adds up errors over the parts of some data. Use just one of the three `add_` methods."""

    def __init__(self, problem: Problem, summary: Summary) -> None:
        self.problem, self.summary = problem, summary
        self.on = self.baseline = ""
        self.examples = self.count = 0
        self.sums = torch.zeros(3, 2, dtype=torch.float64)
        self.low, self.high = math.inf, -math.inf

    def add_originals(self, known: Measurements, recovery: Recovery, originals: Tensor) -> None:
        """Compare with clean signals, where the sensor did not see them."""
        problem = self.problem
        self.on, self.baseline = problem.against_originals, problem.baseline
        estimates = [recovery.signals, recovery.generated, problem.simple_fill(known)]
        counted = ~originals.isnan() & problem.unseen(known)
        self._add(estimates, originals, counted, problem.signal_unit)

    def add_held_back(
        self,
        known: Measurements,
        recovery: Recovery,
        held: Measurements,
        rival: tuple[str, Tensor] | None = None,
    ) -> None:
        """Compare with measurements that were kept out of `known`. rival: another baseline."""
        self.baseline, simple = rival or (self.problem.baseline, self.problem.simple_fill(known))
        self.on = "held-back values"
        self._measure([recovery.signals, recovery.generated, simple], held)
        self.examples -= int(held.counts.eq(0).sum())

    def add_fit(self, known: Measurements, recovery: Recovery) -> None:
        """Compare f(Z) with the very measurements that it was fitted to."""
        self.on, self.baseline = self.problem.against_data, _FIT_BASELINE
        linear = self.summary.reconstruct(self.problem.generator, self.problem.plain(known))
        self._measure([recovery.generated, recovery.generated, linear], known)

    def _measure(self, estimates: list[Tensor], truth: Measurements) -> None:
        measured = [self.problem.observation.sense(signals, truth) for signals in estimates]
        self._add(measured, truth.values, truth.observed, self.problem.measured_unit)

    def _add(self, estimates: list[Tensor], truth: Tensor, counted: Tensor, unit: Tensor) -> None:
        estimates[2] = self.problem.observation.quantise(estimates[2])
        if unit.ndim and counted.any():  # Channels with units of their own have no known peak.
            centre = per_channel(self.problem.generator.centre, truth)
            low, high = ((truth - centre) / unit)[counted].aminmax()
            self.low, self.high = min(self.low, float(low)), max(self.high, float(high))
        for sums, estimate in zip(self.sums, estimates, strict=True):
            errors = (self.problem.difference(estimate, truth) / unit).where(counted, 0)
            sums += torch.stack([errors.abs().sum(), errors.square().sum()]).cpu()
        self.examples, self.count = self.examples + len(truth), self.count + int(counted.sum())

    def result(self) -> Evaluation:
        """Over all the processes that share the data."""
        group = self.problem.store.shard.group
        span = group.max(self.high) + group.max(-self.low)
        examples, count = group.sum(torch.tensor([self.examples, self.count])).tolist()
        peak = span if span > 0 else 1.0
        result, generator, simple = (
            (
                self.problem.reported_unit * absolute,
                10 * math.log10(peak**2 / square) if square else _BEST_PSNR,
            )
            for absolute, square in (group.sum(self.sums) / max(count, 1)).tolist()
        )
        scores = Evaluation(self.on, examples, *result, *generator, self.baseline, *simple)
        gives_f = self.problem.complete and not self.problem.observation.sensor.finds_gaps
        return replace(scores, of_the_result=gives_f or self.baseline != _FIT_BASELINE)
