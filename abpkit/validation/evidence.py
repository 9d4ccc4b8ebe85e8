"""What validation saw, for a report. It holds observed values, so no checkpoint does."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from abpkit.validation.calibration import COVERAGE, Misses
from abpkit.validation.judging import FEWEST_VALUES, Judge
from abpkit.validation.problem import Estimate
from abpkit.validation.withholding import spaced

KEPT_VALUES = 3000
FOLDS = 10


@dataclass(frozen=True)
class Evidence:
    """truth, fills: of some withheld numbers. peer_errors: mean absolute, by name.

    ratios: each withheld value's error over its standard deviation, where that is known.
    """

    truth: Tensor
    fills: Tensor
    peer_errors: dict[str, float]
    ratios: Tensor

    @classmethod
    def of(
        cls, judge: Judge, estimate: Estimate, peer_errors: dict[str, float], ratios: Tensor
    ) -> Self:
        held = judge.held
        is_shown = held.observed
        if estimate.expected_error is not None:  # It is NaN for words, which have no scale.
            is_shown = is_shown & ~estimate.expected_error.isnan()
        fills = judge.metric.observation.sense(estimate.mean, held)[is_shown].cpu()
        kept = spaced(len(fills), KEPT_VALUES) if len(fills) else slice(0)
        return cls(held.values[is_shown].cpu()[kept], fills[kept], peer_errors, ratios)

    def coverage(self, level: float = COVERAGE) -> float | None:
        """The share of values within normal intervals of a level, if there are enough to tell."""
        if len(self.ratios) < FEWEST_VALUES // 2:
            return None
        return float((self.ratios <= NormalDist().inv_cdf((1 + level) / 2)).float().mean())


def cross_calibrated(misses: Misses, scales: tuple[float, float], n_widened: int = 0) -> Tensor:
    """The ratios of each run of them, under the scale that the others would choose.

    Under the scale that they all choose, just 90% would be covered, whatever the model.
    n_widened: the number of channels, if each has intervals of its own width.
    """
    if len(misses) < FOLDS:
        return torch.empty(0)
    folds = list(torch.arange(len(misses)).tensor_split(FOLDS))
    ratios = []
    for index, fold in enumerate(folds):
        others = torch.cat(folds[:index] + folds[index + 1 :])
        scale = misses[others].interval_scale(scales)
        own = misses[fold]
        widening = misses[others].widenings(scale, n_widened)[own.channels] if n_widened else 1.0
        ratios.append(own.ratios(scale * widening))
    return torch.cat(ratios)
