"""How well withheld values stand for the real gaps, and the weight that each should have."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store

LEAST_SHARE = 0.75  # Of a column's gaps must be of a sort that was withheld, or it is untested.
SPREAD_SORTS = 8
SAMPLED_SPREADS = 2**16


@dataclass(frozen=True)
class Likeness:
    """weights: like the withheld measurements. is_alike: [channels], its gaps were imitated."""

    weights: Tensor
    is_alike: Tensor

    @classmethod
    def of(cls, real: Tensor, sorts: Tensor, is_withheld: Tensor) -> Self:
        """Weigh each sort of withheld value by how many real gaps it stands for.

        This is post-stratification. real: [channels, sorts], the counts of real gaps.
        sorts, is_withheld: [rows, channels]. A sort that was never withheld counts as the nearest.
        """
        n_channels, n_sorts = real.shape
        strata = n_sorts * torch.arange(n_channels) + sorts
        withheld = strata[is_withheld].bincount(minlength=real.numel()).view_as(real)
        is_present = withheld > 0
        distances = (torch.arange(n_sorts)[:, None] - torch.arange(n_sorts)).abs()
        nearest = distances.where(is_present[:, None], n_sorts).argmin(2)
        stood_for = torch.zeros_like(real).scatter_add_(1, nearest, real)
        weights = (stood_for / withheld.clamp(min=1)).flatten()[strata] * is_withheld
        if not weights.any():
            weights = is_withheld.float()
        return cls(weights, (real * is_present).sum(1) >= LEAST_SHARE * real.sum(1))


# From all the data, and from what is known and what is withheld of the judged examples.
Comparison = Callable[[Store, Measurements, Measurements], Likeness]


def by_column(store: Store, known: Measurements, held: Measurements) -> Likeness:
    """The likeness in a table, where all the gaps of a column are of one sort."""
    is_withheld = held.observed.cpu()
    real = store.to_fill(slice(None)).sum(0)
    return Likeness.of(real[:, None], torch.zeros_like(is_withheld, dtype=torch.long), is_withheld)


def by_spread(spread: Tensor, known: Measurements, held: Measurements) -> Likeness:
    """The likeness where a model tells how hard each value is, by its `spread`.

    Each tensor is [examples, channels, ...]. The sorts are quantiles of the real gaps' spreads.
    """
    spread, is_known, is_withheld = (
        x.cpu().movedim(1, -1).flatten(0, -2) for x in (spread, known.observed, held.observed)
    )
    is_real = spread.isfinite() & ~is_known & ~is_withheld
    real = torch.zeros(spread.shape[1], SPREAD_SORTS, dtype=torch.long)
    sorts = torch.zeros_like(is_withheld, dtype=torch.long)
    for channel in is_real.any(0).nonzero()[:, 0].tolist():
        own = spread[:, channel].contiguous()
        of_gaps = own[is_real[:, channel]]
        sample = of_gaps[:: 1 + len(of_gaps) // SAMPLED_SPREADS]
        edges = sample.quantile(torch.arange(1, SPREAD_SORTS) / SPREAD_SORTS)
        sorts[:, channel] = torch.bucketize(own, edges)
        real[channel] = sorts[is_real[:, channel], channel].bincount(minlength=SPREAD_SORTS)
    flat = Likeness.of(real, sorts, is_withheld)
    weights = flat.weights.view(held.observed.movedim(1, -1).shape).movedim(-1, 1)
    return Likeness(weights, flat.is_alike)
