"""What one pass over a series of maps tells of it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from abpkit.data.stack import Stack


@dataclass(frozen=True)
class Census:
    """Each tensor has a number for each variable. missing: the share of the sea's values."""

    counts: Tensor
    gaps: Tensor
    not_positive: Tensor
    skewness: Tensor
    clear_dates: int
    missing: float

    @classmethod
    def of(cls, values: Stack) -> Self:
        ever_observed = torch.zeros(values.row_shape, dtype=torch.bool)
        clear_dates = 0
        sums = torch.zeros(5, len(ever_observed), dtype=torch.float64)
        for part in values.parts():
            seen = ~part.isnan()
            plain = part.nan_to_num().double()
            terms = seen, part <= 0, plain, plain.square(), plain.pow(3)
            sums += torch.stack([term.sum((0, 2, 3)) for term in terms])
            ever_observed = ever_observed | seen.any(0)
            clear_dates = clear_dates + int(seen.flatten(1).any(1).sum())
        mean, square, cube = sums[2:] / sums[0]
        skewness = (cube - 3 * mean * square + 2 * mean**3) / (square - mean**2) ** 1.5
        missing = 1 - float(sums[0].sum()) / max(len(values) * int(ever_observed.sum()), 1)
        counts = sums[0].long()
        gaps = len(values) * ever_observed.sum((1, 2)) - counts
        return cls(counts, gaps, sums[1].long(), skewness, clear_dates, missing)
