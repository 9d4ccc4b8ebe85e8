"""Widen or narrow draws, by the sort of gap, so that their intervals cover as they should."""

import torch
from torch import Tensor

from abpkit.signals.interpolation import moving_sum, nearest_seen
from abpkit.validation.calibration import COVERAGE

SHORT, RUN, OUTAGE = SORTS = range(3)
LONGEST_SHORT = 2
TELLING_GAPS = 15  # With so many withheld, a sort has half the say in its own scale.
SMOOTHING_REACH = 2


def sorts_of_gap(seen: Tensor) -> tuple[Tensor, Tensor]:
    """For [steps, features]: each gap's sort, and its length."""
    before, after = nearest_seen(seen)
    lengths = after - before - 1
    is_outage = ~seen.any(1, keepdim=True)
    return torch.where(
        lengths <= LONGEST_SHORT, SHORT, torch.where(is_outage, OUTAGE, RUN)
    ), lengths


def relative_spreads(ratios: Tensor, sorts: Tensor, shares: Tensor) -> list[float]:
    """How much wider than the rest each sort's intervals must be.

    A shock has heavy tails, and the sum of many has not, so one scale cannot suit all sorts.
    ratios: of withheld values' errors to their spreads. shares: each one's share of its gap.
    """
    overall = float(ratios.quantile(COVERAGE)) if len(ratios) else 0.0
    relative = []
    for sort in SORTS:
        is_own = sorts == sort
        n_gaps = float(shares[is_own].sum())
        own = float(ratios[is_own].quantile(COVERAGE)) if n_gaps else 0.0
        say = n_gaps / (n_gaps + TELLING_GAPS)
        relative.append((own / overall) ** say if own and overall else 1.0)
    return relative


def widened(deviation: Tensor, scales: Tensor, sorts: Tensor) -> Tensor:
    """[steps, features]. In a long gap only the slow part changes, so a path stays as rough."""
    slow = moving_sum(deviation, SMOOTHING_REACH) / (2 * SMOOTHING_REACH + 1)
    return deviation + (scales - 1) * deviation.where(sorts == SHORT, slow)
