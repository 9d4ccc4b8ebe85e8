"""Add up the errors of a result, of f(Z) and of a peer. Only here do originals meet results."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.judging import Judge, Metric
from abpkit.validation.lead import FEWEST_GAPS, lead_interval, sums_by_gap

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
        self.by_gap: list[Tensor] = []  # The result's errors and the peer's, as [gaps, 2].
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
        errors = self._errors(estimates, originals, counted, metric.unit)
        self._add(errors, int(counted.sum()))
        ours, _, theirs = (x.abs().flatten(1).sum(1) for x in errors)
        by_example = torch.stack([ours, theirs], 1)[counted.flatten(1).any(1)]
        self.by_gap.append(by_example.cpu().double())
        self.n_examples += len(originals)

    def add_measurements(self, estimates: Sequence[Tensor], truth: Measurements) -> None:
        """Compare with measurements that the estimates were made from."""
        self._add(self._misfits(estimates, truth), int(truth.observed.sum()))
        self.n_examples += len(truth)

    def add_withheld(self, estimates: Sequence[Tensor], judge: Judge) -> None:
        """Compare with withheld values, each with the weight of the gaps that it stands for."""
        self._widen_to(judge.known)
        is_withheld = judge.held.observed
        errors = [x[is_withheld] for x in self._misfits(estimates, judge.held)]
        self._add(errors, len(judge.weights), judge.weights)
        ours, _, theirs = (judge.weights * x.abs() for x in errors)
        self.by_gap.append(sums_by_gap(torch.stack([ours, theirs], 1), judge.gaps))
        self.n_examples += int(judge.held.counts.gt(0).sum())

    def _misfits(self, estimates: Sequence[Tensor], truth: Measurements) -> list[Tensor]:
        self._widen_to(truth)
        measured = [self.metric.observation.sense(signals, truth) for signals in estimates]
        return self._errors(measured, truth.values, truth.observed, self.metric.measured_unit)

    def _widen_to(self, known: Measurements) -> None:
        metric = self.metric
        is_direct = metric.observation.sensor.direct
        values = (known.values - metric.centre) / metric.unit if is_direct else known.values
        self._widen_range(values[known.observed], metric.bounded and is_direct)

    def _widen_range(self, values: Tensor, bounded: bool) -> None:
        if len(values):
            low, high = (0.0, 1.0) if bounded else map(float, values.aminmax())
            self.low = min(self.low, low)
            self.high = max(self.high, high)

    def _errors(
        self, estimates: Sequence[Tensor], truth: Tensor, counted: Tensor, unit: Tensor | float
    ) -> list[Tensor]:
        result, generated, theirs = estimates
        each = result, generated, self.metric.observation.quantise(theirs)
        return [(self.metric.difference(x, truth) / unit).where(counted, 0) for x in each]

    def _add(self, errors: Sequence[Tensor], count: int, weights: Tensor | float = 1.0) -> None:
        for sums, own in zip(self.sums, errors, strict=True):
            absolute = weights * own.abs()
            sums += torch.stack([absolute.sum(), (absolute * own.abs()).sum()]).cpu()
        self.n_values += count

    def _lead(self) -> tuple[float, float] | tuple[None, None]:
        """The lead's interval. With the originals of only a few examples, the errors just stand."""
        if not self.by_gap:
            return None, None
        sums = torch.cat(self.metric.group.all_gather(torch.cat(self.by_gap)))
        if self.on != HELD_BACK and len(sums) < FEWEST_GAPS:
            return None, None
        return lead_interval(sums)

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
        scores = Evaluation(self.on, n_examples, *result, *generated, self.baseline, *theirs)
        low, high = self._lead()
        return replace(scores, lead_low=low, lead_high=high)
