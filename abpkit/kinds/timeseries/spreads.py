"""Widen or narrow draws, by the sort of gap, so that their intervals cover as they should."""

import torch
from torch import Tensor

from abpkit.signals.interpolation import GapEnds, moving_sum
from abpkit.validation.calibration import COVERAGE

SHORT, RUN, OUTAGE = SORTS = range(3)
LONGEST_SHORT = 2
TELLING_GAPS = 15  # With so many withheld, a sort has half the say in its own scale.
SMOOTHING_REACH = 2


def sorts_of_gap(seen: Tensor) -> tuple[Tensor, Tensor]:
    """The sort and the length of each gap in [steps, features] values."""
    gaps = GapEnds.of(seen)
    lengths = torch.ones_like(seen, dtype=torch.int32)
    lengths[gaps.steps, gaps.columns] = gaps.lengths.int()
    sorts = torch.full_like(lengths, RUN)
    sorts[~seen.any(1)] = OUTAGE
    return sorts.masked_fill_(lengths <= LONGEST_SHORT, SHORT), lengths


def weight_of_evidence(sizes: Tensor) -> float:
    """How far, from 0 to 1, to trust a scale that values from gaps of these sizes have chosen."""
    n_independent = float((1 / sizes).sum())
    return n_independent / (n_independent + TELLING_GAPS)


def relative_spreads(ratios: Tensor, sorts: Tensor, sizes: Tensor) -> list[float]:
    """How much wider than the rest each sort's intervals must be.

    A shock has heavy tails, and the sum of many has not, so one scale cannot suit all sorts.
    ratios: of withheld values' errors to their spreads. sizes: those of their gaps.
    """
    overall = float(ratios.quantile(COVERAGE)) if len(ratios) else 0.0
    relative = []
    for sort in SORTS:
        is_own = sorts == sort
        own = float(ratios[is_own].quantile(COVERAGE)) if is_own.any() else 0.0
        relative.append(
            (own / overall) ** weight_of_evidence(sizes[is_own]) if own and overall else 1.0
        )
    return relative


def widened(deviation: Tensor, scales: Tensor, is_smoothed: Tensor) -> Tensor:
    """The scaled deviations. Where only their smoothed part is scaled, a path stays as rough."""
    slow = moving_sum(deviation, SMOOTHING_REACH) / (2 * SMOOTHING_REACH + 1)
    return deviation + (scales - 1) * slow.where(is_smoothed, deviation)
