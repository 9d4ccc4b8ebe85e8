"""Add up the errors of a result, of f(Z) and of a peer. Only here do originals meet results."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.judging import Metric

HELD_BACK = "held-back values"
BEST_PSNR = 200.0  # JSON has no infinity.


class Scorer:
    """Goes through some data a part at a time. on, baseline: as in `Evaluation`.

    Wherever there are `estimates`, they are the signals of the result, of f(Z) and of the peer.
    """

    def __init__(self, metric: Metric, on: str, baseline: str) -> None:
        self.metric = metric
        self.on = on
        self.baseline = baseline
        self.n_examples = 0
        self.n_values = 0
        self.sums = torch.zeros(3, 2, dtype=torch.float64)
        self.low = math.inf
        self.high = -math.inf

    def add_originals(
        self, estimates: Sequence[Tensor], originals: Tensor, scored: Tensor | None
    ) -> None:
        """Compare with clean signals, at the values that are `scored` or else at all."""
        metric = self.metric
        is_known = ~originals.isnan()
        self._widen_range(((originals - metric.centre) / metric.unit)[is_known], metric.bounded)
        counted = is_known if scored is None else is_known & scored
        self._add(estimates, originals, counted, metric.unit)
        self.n_examples += len(originals)

    def add_measurements(
        self, estimates: Sequence[Tensor], truth: Measurements, *others: Measurements
    ) -> None:
        """Compare with measurements. others: more of the same examples, for the data's range."""
        metric = self.metric
        is_direct = metric.observation.sensor.direct
        for known in (truth, *others):
            values = (known.values - metric.centre) / metric.unit if is_direct else known.values
            self._widen_range(values[known.observed], metric.bounded and is_direct)
        measured = [metric.observation.sense(signals, truth) for signals in estimates]
        self._add(measured, truth.values, truth.observed, metric.measured_unit)
        self.n_examples += int(truth.counts.gt(0).sum()) if others else len(truth)

    def _widen_range(self, values: Tensor, bounded: bool) -> None:
        if len(values):
            low, high = (0.0, 1.0) if bounded else map(float, values.aminmax())
            self.low = min(self.low, low)
            self.high = max(self.high, high)

    def _add(
        self, estimates: Sequence[Tensor], truth: Tensor, counted: Tensor, unit: Tensor | float
    ) -> None:
        result, generated, theirs = estimates
        theirs = self.metric.observation.quantise(theirs)
        for sums, estimate in zip(self.sums, (result, generated, theirs), strict=True):
            errors = (self.metric.difference(estimate, truth) / unit).where(counted, 0)
            sums += torch.stack([errors.abs().sum(), errors.square().sum()]).cpu()
        self.n_values += int(counted.sum())

    def result(self) -> Evaluation:
        """Over all the processes that share the data."""
        group = self.metric.group
        span = group.max(self.high) + group.max(-self.low)
        peak = span if span > 0 else 1.0
        n_examples, n_values = group.sum(torch.tensor([self.n_examples, self.n_values])).tolist()

        def figures(absolute: float, square: float) -> tuple[float, float]:
            psnr = 10 * math.log10(peak**2 / square) if square else BEST_PSNR
            return self.metric.reported_unit * absolute, psnr

        means = (group.sum(self.sums) / max(n_values, 1)).tolist()
        result, generated, theirs = (figures(*pair) for pair in means)
        return Evaluation(self.on, n_examples, *result, *generated, self.baseline, *theirs)
