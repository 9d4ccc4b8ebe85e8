"""Score a recovery beside a simple baseline. Only here do originals meet results."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.recovery import baselines
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.model.model import Model
from abpkit.model.observation import Sensor
from abpkit.recovery.recoverer import Recovery

_BEST_PSNR = 200.0  # JSON has no infinity.


@dataclass(frozen=True)
class Evaluation:
    """Mean absolute error, and PSNR in decibels.

    on: what was compared. "hidden values" and "whole signals" are recoveries, scored against
        originals that the model never saw. "held-back values" are observed ones that it was not
        shown. "observed values" and "measurements" show only how well f(Z) fits what it was given.
    mae, psnr: of the result that is written. generator_*: of f(Z) alone.
    beats_baseline: whether the result is better than the baseline on both measures.

    Pictures are on [0, 1]. A table's errors are in standard deviations of their column.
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

    def __post_init__(self) -> None:
        better = self.mae < self.baseline_mae and self.psnr > self.baseline_psnr
        object.__setattr__(self, "beats_baseline", better)


def error_unit(model: Model, in_signals: bool = True) -> Tensor:
    """What errors are divided by: for a table, each column's standard deviation."""
    unit = model.generator.unit
    return unit if model.medium.axes == 0 and in_signals else unit.new_ones(())


class Scorer:
    """Adds up errors over the parts of some data. Use just one of the three `add_` methods."""

    def __init__(self, model: Model, sensor: Sensor, store: Store) -> None:
        self.model, self.sensor, self.team = model, sensor, store.share.team
        self.fill = baselines.SimpleFill(model, sensor, store)
        self.simple = (
            baselines.NAMES[model.medium.axes] if sensor.direct else "Gaussian-process decoding"
        )
        self.on = self.baseline = ""
        self.examples = self.count = 0
        self.sums = torch.zeros(3, 2, dtype=torch.float64)
        self.low, self.high = math.inf, -math.inf

    def add_originals(self, known: Measurements, recovery: Recovery, originals: Tensor) -> None:
        """Compare with clean signals, where the sensor did not see them."""
        self.on = "hidden values" if self.sensor.direct else "whole signals"
        self.baseline, counted = self.simple, ~originals.isnan()
        estimates = [recovery.signals, recovery.generated, self.fill(known)]
        self._add(
            estimates, originals, counted & ~known.observed if self.sensor.direct else counted
        )

    def add_held_back(self, known: Measurements, recovery: Recovery, held: Measurements) -> None:
        """Compare with measurements that were kept out of `known`."""
        self.on, self.baseline = "held-back values", self.simple
        estimates = [recovery.signals, recovery.generated, self.fill(known)]
        self._add(list(map(self.sensor, estimates)), held.values, held.observed, self.sensor.direct)
        self.examples -= int(held.counts.eq(0).sum())

    def add_fit(self, known: Measurements, recovery: Recovery) -> None:
        """Compare f(Z) with the very measurements that it was fitted to."""
        self.on, self.baseline = "observed values" if self.sensor.direct else "measurements", "PCA"
        fitted = self.sensor(recovery.generated)
        linear = self.sensor(baselines.pca_reconstruction(self.model, self.fill(known)))
        self._add([fitted, fitted, linear], known.values, known.observed, self.sensor.direct)

    def _add(
        self, estimates: list[Tensor], truth: Tensor, counted: Tensor, in_signals: bool = True
    ) -> None:
        estimates[2] = self.model.observation.likelihood.quantise(estimates[2])
        unit = error_unit(self.model, in_signals)
        if unit.ndim and counted.any():
            low, high = ((truth - self.model.generator.centre) / unit)[counted].aminmax()
            self.low, self.high = min(self.low, float(low)), max(self.high, float(high))
        for sums, estimate in zip(self.sums, estimates, strict=True):
            errors = ((estimate - truth) / unit).where(counted, 0)
            sums += torch.stack([errors.abs().sum(), errors.square().sum()]).cpu()
        self.examples, self.count = self.examples + len(truth), self.count + int(counted.sum())

    def result(self) -> Evaluation:
        """Over all the processes that share the data."""
        span = self.team.greatest(self.high) + self.team.greatest(-self.low)
        examples, count = self.team.sum(torch.tensor([self.examples, self.count])).tolist()
        peak = span if span > 0 else 1.0
        result, generator, simple = (
            (absolute, 10 * math.log10(peak**2 / square) if square else _BEST_PSNR)
            for absolute, square in (self.team.sum(self.sums) / max(count, 1)).tolist()
        )
        return Evaluation(self.on, examples, *result, *generator, self.baseline, *simple)
