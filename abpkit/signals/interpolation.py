"""Straight lines across gaps, and moving sums, along the first axis."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from abpkit.core.tensors import chunks

VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class GapEnds:
    """For each value of [steps, columns] that is not observed: its step and its column.

    before, after: the steps of its column's last and next observed value. Beyond the ends, they
    are -1 and the number of steps.
    """

    steps: Tensor
    columns: Tensor
    before: Tensor
    after: Tensor

    @classmethod
    def of(cls, seen: Tensor) -> Self:
        columns, steps = (~seen).T.nonzero().T
        index = torch.arange(len(steps), device=seen.device)
        follows = (steps == steps.roll(1) + 1) & (columns == columns.roll(1))
        runs = (~follows).cumsum(0) - 1
        firsts = index[~follows]
        lengths = firsts.diff(append=index.new_tensor([len(index)]))
        before = steps[firsts] - 1
        return cls(steps, columns, before[runs], (before + lengths + 1)[runs])

    @property
    def lengths(self) -> Tensor:
        return self.after - self.before - 1


def linear_in_time(
    values: Tensor, seen: Tensor, dates: Tensor, ages: Tensor | None = None
) -> Tensor:
    """Each place's gaps, from its nearest observed dates. Beyond the ends, from the end.

    ages: [dates], for several histories end to end: how far each date is from its own first.
        A place that its history never observes is zero.
    """
    count = len(values)
    index = torch.arange(count, device=values.device)
    firsts = index - (index if ages is None else ages)
    lasts = torch.searchsorted(firsts, firsts, right=True) - 1
    lines = values.reshape(count, -1).clone()
    seen = seen.expand(values.shape).reshape(count, -1)
    for part in chunks(lines.shape[1], count, VALUES_AT_ONCE):
        own = lines[:, part]
        gaps = GapEnds.of(seen[:, part])
        has_before = gaps.before >= firsts[gaps.steps]
        has_after = gaps.after <= lasts[gaps.steps]
        start = gaps.before.where(has_before, gaps.after).clamp(0, count - 1)
        end = gaps.after.where(has_after, gaps.before).clamp(0, count - 1)
        share = (dates[gaps.steps] - dates[start]) / (dates[end] - dates[start])
        share = share.nan_to_num(0, 0, 0).to(values.dtype)
        line = own[start, gaps.columns].lerp(own[end, gaps.columns], share)
        own[gaps.steps, gaps.columns] = line.where(has_before | has_after, 0)
    return lines.view(values.shape)


def moving_sum(values: Tensor, reach: int) -> Tensor:
    """Over each step, and so many on either side of it."""
    columns = values.reshape(len(values), -1)
    sums = torch.empty_like(columns)
    width = 2 * reach + 1
    for part in chunks(columns.shape[1], len(values) + width, VALUES_AT_ONCE):
        padded = torch.nn.functional.pad(columns[:, part].T.double(), (reach + 1, reach))
        totals = padded.cumsum(1)
        sums[:, part] = (totals[:, width:] - totals[:, :-width]).T
    return sums.view(values.shape)
