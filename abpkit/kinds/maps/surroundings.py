"""What is observed around a gap in a series of maps, over space and time.

All that other dates tell is carried by two traces, one from either side. So a long series can be
taken a few dates at a time, with the very same result.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.tensors import chunks
from abpkit.kinds.maps.globe import Globe
from abpkit.kinds.maps.siblings import Told, told_of

LEVELS = 6
LONG_REACH = 4.0  # Of the second filter in time, in typical steps between dates.
LAYOUT = 4 * LEVELS + 5
MEANS = 9 * LEVELS + 2
SIBLING_LAYOUT = 1  # More of each, where there are several channels.
SIBLING_MEANS = LEVELS + 1
_FAINT = 1e-3  # A neighbourhood with less observed than this fades out.
_LONGEST_WAIT = 100.0  # In typical steps.
_PLACES_AT_ONCE = 2**13  # So many stay in the cache.
_SHORT = slice(0, 3)
_LONG = slice(3, 6)
_LAST = 6
_AGE = 7


@dataclass(frozen=True)
class Surroundings:
    """What lies around some gaps: how much is observed (`layout`), and the residuals' `means`."""

    layout: Tensor
    means: Tensor
    base: Tensor


@dataclass(frozen=True)
class Trace:
    """What the dates on one side leave at a `time`, as [8, height, width].

    It has sums that fade fast, sums that fade slowly, and each pixel's last value with its age.
    """

    values: Tensor
    time: float


@dataclass(frozen=True)
class Stretch:
    """Some successive dates of one variable, as [dates, height, width].

    usual: f with the inferred factors at their mean. fitted: f(Z). times: in typical steps.
    """

    maps: Tensor
    seen: Tensor
    usual: Tensor
    fitted: Tensor
    times: list[float]
    globe: Globe

    @cached_property
    def _base(self) -> Tensor:
        counts = self.seen.sum((1, 2)) + 0.01 * self.maps[0].numel()
        offset = ((self.maps - self.usual) * self.seen).sum((1, 2)) / counts
        return self.usual + offset[:, None, None]

    @property
    def residual(self) -> Tensor:
        """The residual from the usual map, raised to each date's own level. It is 0 in the gaps."""
        return self._own[:, 1]

    @cached_property
    def _own(self) -> Tensor:
        """Three maps for each date: a weight, and the residuals from the base and from f(Z)."""
        weight = self.seen.float()
        residuals = ((self.maps - guess).mul_(weight) for guess in (self._base, self.fitted))
        return torch.stack([weight, *residuals], 1)

    def sweep(self, start: Trace | None, forwards: bool, days: list[int]) -> tuple[Tensor, Trace]:
        """The traces that reach some days, and the one that leaves the last."""
        order = range(len(self.maps))[:: 1 if forwards else -1]
        if start is None:
            start = Trace(self.maps.new_zeros(8, *self.maps.shape[1:]), self.times[order[0]])
            start.values[_AGE] = torch.inf
        state = start.values.clone()
        time = start.time
        slots = {day: slot for slot, day in enumerate(days)}
        reached = state.new_empty(len(days), *state.shape)
        for date in order:
            apart = abs(self.times[date] - time)
            time = self.times[date]
            # The tiny term keeps it from denormal numbers, which are many times slower.
            state[_SHORT].mul_(math.exp(-apart)).add_(1e-20)
            state[_LONG].mul_(math.exp(-apart / LONG_REACH)).add_(1e-20)
            state[_AGE].add_(apart)
            if date in slots:
                reached[slots[date]] = state
            state[:_LAST].unflatten(0, (2, 3)).add_(self._own[date])
            state[_LAST].lerp_(self.maps[date], self._own[date, 0])
            state[_AGE].masked_fill_(self.seen[date], 0)
        return reached, Trace(state, time)

    def surroundings(
        self,
        wanted: Tensor,
        told: Told | None,
        before: Trace | None = None,
        after: Trace | None = None,
    ) -> Iterator[Surroundings]:
        """The surroundings of the `wanted` places, in their order."""
        days = wanted.flatten(1).any(1).nonzero()[:, 0]
        past, future = (
            self.sweep(start, forwards, days.tolist())[0]
            for start, forwards in ((before, True), (after, False))
        )
        for part in chunks(len(days), 16 * self.maps[0].numel()):
            yield from self._around(days[part], wanted[days[part]], told, past[part], future[part])

    def _around(
        self, rows: Tensor, wanted: Tensor, told: Told | None, past: Tensor, future: Tensor
    ) -> Iterator[Surroundings]:
        own = self._own[rows]
        base = self._base[rows]
        back, forth = ((trace[:, _AGE] + 0.01).reciprocal() for trace in (past, future))
        between = (past[:, _LAST] * back + future[:, _LAST] * forth) / (back + forth)
        between = between.where(back + forth > 0, base)  # Linear interpolation in time.
        change = ((self.maps[rows] - between) * own[:, 0])[:, None]
        in_time = past[:, _SHORT], future[:, _SHORT], past[:, _LONG] + future[:, _LONG]
        fields = [*in_time, own, own[:, 2:].abs(), change]
        if told:
            fields.append(own[:, 1:2] - own[:, :1] * told.residual[rows, None])
        levels = list(_pyramid(torch.cat(fields, 1), self.globe))
        waits = torch.stack([past[:, _AGE], future[:, _AGE]], -1)
        guesses = torch.stack([between - base, self.fitted[rows] - base], -1)
        cover = own[:, 0].mean((1, 2))
        for where in wanted.nonzero().T.split(_PLACES_AT_ONCE, 1):
            places = self.globe.in_wrapped(where)
            sums = torch.stack([_at(level, places, 2**n) for n, level in enumerate(levels)], 1)
            weights = sums[..., 0:12:3] + _FAINT
            here = tuple(where)
            means = [sums[..., kind:12:3].div(weights).flatten(1) for kind in (1, 2)]
            means += [sums[..., 13] / weights[..., 3], guesses[here]]
            roughness = (sums[:, 2::3, 12] + 0.2 * _FAINT) / weights[:, 2::3, 3]
            layout = [  # Each is shifted and scaled to lie about [-1, 1].
                weights.log().flatten(1) / 3 + 1,
                (roughness + 0.01).log() + 1.5,
                2 * cover[where[0], None] - 1,
                waits[here].clamp(0.1, _LONGEST_WAIT).log() / 2 - 1,
            ]
            if told:
                in_all = rows[where[0]], where[1], where[2]
                share = told.share[in_all][:, None]
                untold = sums[..., 14] / weights[..., 3] - sums[..., 10] / weights[..., 3]
                means += [told.residual[in_all][:, None], share * untold]
                layout.append(2 * share)
            yield Surroundings(torch.cat(layout, 1), torch.cat(means, 1), base[here])


def _pyramid(fields: Tensor, globe: Globe) -> Iterator[Tensor]:
    """Smoothed at full size, at half of it, and so on, with channels last."""
    taps = torch.tensor([0.25, 0.5, 0.25], device=fields.device)
    kernel = torch.outer(taps, taps).expand(fields.shape[1], 1, 3, 3).contiguous()
    fields = globe.wrapped(fields).contiguous(memory_format=torch.channels_last)
    stretch = None if globe.stretch is None else globe.wrapped(globe.stretch.to(fields.device))
    for level in range(LEVELS):
        blurred = functional.conv2d(fields, kernel, padding=1, groups=len(kernel))
        if stretch is not None:
            blurred = globe.widened(blurred, stretch[:: 2**level, :: 2**level])
        yield blurred.movedim(1, -1).contiguous()
        odd = 0, fields.shape[3] % 2, 0, fields.shape[2] % 2
        fields = functional.avg_pool2d(functional.pad(fields, odd), 2)


def residual_from_siblings(
    stretches: list[Stretch], channel: int, covariance: Tensor
) -> Told | None:
    if len(stretches) == 1:
        return None
    residuals = [stretch.residual for stretch in stretches]
    return told_of(channel, covariance, residuals, [stretch.seen for stretch in stretches])


def _at(level: Tensor, where: Tensor, factor: int) -> Tensor:
    """The [places, channels] values at some dates, rows and columns, by bilinear interpolation."""
    height, width = level.shape[1:3]
    down, across = (
        ((place + 0.5) / factor - 0.5).clamp(0, side - 1)
        for place, side in zip(where[1:], (height, width), strict=True)
    )
    rows, columns = (torch.stack([x.floor(), x.ceil()], 1).long() for x in (down, across))
    index = (where[0, :, None, None] * height + rows[:, :, None]) * width + columns[:, None]
    vertical, horizontal = (torch.stack([1 - x.frac(), x.frac()], 1) for x in (down, across))
    shares = (vertical[:, :, None] * horizontal[:, None]).flatten(1)
    table = level.reshape(-1, level.shape[3])
    return functional.embedding_bag(index.flatten(1), table, per_sample_weights=shares, mode="sum")
