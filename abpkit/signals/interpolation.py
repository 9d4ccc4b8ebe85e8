"""Straight lines across gaps, and moving sums, along the first axis."""

import torch
from torch import Tensor


def nearest_seen(seen: Tensor) -> tuple[Tensor, Tensor]:
    """The index of the last observed value and of the next. Beyond the ends, -1 and the length."""
    count = len(seen)
    index = torch.arange(count, device=seen.device).view(-1, *[1] * (seen.ndim - 1))
    before = index.where(seen, -1).cummax(0).values
    after = index.where(seen, count).flip(0).cummin(0).values.flip(0)
    return before, after


def linear_in_time(
    values: Tensor, seen: Tensor, dates: Tensor, ages: Tensor | None = None
) -> Tensor:
    """Each place's gaps, from its nearest observed dates. Beyond the ends, from the end.

    ages: [dates], for several histories end to end: how far each date is from its own first.
        A place that its history never observes is zero.
    """
    count = len(values)
    shape = (-1, *[1] * (values.ndim - 1))
    index = torch.arange(count, device=values.device)
    firsts = index - (index if ages is None else ages)
    lasts = torch.searchsorted(firsts, firsts, right=True) - 1
    before, after = nearest_seen(seen)
    has_before = before >= firsts.view(shape)
    has_after = after <= lasts.view(shape)
    start = before.where(has_before, after).clamp(0, count - 1)
    end = after.where(has_after, before).clamp(0, count - 1)
    share = (dates.view(shape) - dates[start]) / (dates[end] - dates[start])
    share = share.nan_to_num(0, 0, 0).to(values.dtype)
    line = values.gather(0, start).lerp(values.gather(0, end), share)
    return line.where(has_before | has_after, 0)


def moving_sum(values: Tensor, reach: int) -> Tensor:
    """Over each step, and so many on either side of it."""
    totals = torch.cat([torch.zeros_like(values[:1]), values]).cumsum(0, dtype=torch.float64)
    index = torch.arange(len(values), device=values.device)
    ends = (index + reach + 1).clamp(max=len(values))
    return (totals[ends] - totals[(index - reach).clamp(min=0)]).to(values.dtype)
