"""The level of a series far from its readings: in a long gap, and beyond its ends.

An autoregression is fitted to single steps. Over thousands, it returns to its mean and is sure of
that. So there the means of blocks of steps come from a process that is fitted to such blocks. It
describes what the other series do not explain, and the autoregression keeps all finer detail.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.autoregression.model import Autoregression, Paths
from abpkit.kinds.timeseries.wandering import Wandering

SHORTEST_INSIDE, SHORTEST_AT_AN_END = 96, 8  # In steps.
FEWEST_INSIDE, FEWEST_AT_AN_END = 8, 2  # In periods.
BLOCKS = 12  # In a gap.
MOST_KNOWN = 80  # Blocks, the nearest.
FEWEST_KNOWN = 8
MOST_GAPS = 128  # The longest.
MOSTLY_SEEN = 0.8  # So much of a gap must be seen in a series that helps with it.
FAINT = 0.2  # A harmonic that is no larger in the means of blocks has been averaged away.


@dataclass(frozen=True)
class Gap:
    """A feature's steps from `first` up to `last`, in the history from `start` up to `end`."""

    feature: int
    first: int
    last: int
    start: int
    end: int

    @property
    def length(self) -> int:
        return self.last - self.first

    @property
    def is_inside(self) -> bool:
        return self.start < self.first and self.last < self.end


def long_gaps(paths: Paths, features: Tensor, period: int) -> list[Gap]:
    """The longest gaps of some features."""
    is_gap = ~paths.seen[:, features].cpu()
    begins = paths.ages.cpu() == 0
    places, firsts = (is_gap & (begins[:, None] | ~is_gap.roll(1, 0))).T.nonzero().T
    lasts = 1 + (is_gap & (begins[:, None] | ~is_gap).roll(-1, 0)).T.nonzero()[:, 1]
    starts = torch.cat([begins.nonzero()[:, 0], firsts.new_tensor([len(begins)])])
    histories = torch.bucketize(firsts, starts, right=True) - 1
    table = torch.stack(
        [features.cpu()[places], firsts, lasts, starts[histories], starts[histories + 1]], 1
    )
    inside = max(SHORTEST_INSIDE, FEWEST_INSIDE * period)
    at_an_end = max(SHORTEST_AT_AN_END, FEWEST_AT_AN_END * period)
    gaps = (Gap(*row) for row in table[lasts - firsts >= at_an_end].tolist())
    long = [gap for gap in gaps if gap.length >= inside or not gap.is_inside]
    return sorted(long, key=lambda gap: -gap.length)[:MOST_GAPS]


def _slow_covariance(process: Autoregression, wavelength: int) -> Tensor:
    """[D, D]: the real part of the process's spectrum, at waves of so many steps."""
    size = len(process.features)
    identity = torch.eye(size)
    taps = torch.cat([identity, -process.transitions[-1].cpu()]).view(-1, size, size).double()
    phases = 2j * math.pi / wavelength * functional.pad(process.lags.cpu(), (1, 0)).double()
    whitening = (phases.exp()[:, None, None] * (taps @ process.whiteners[-1].cpu().double())).sum(0)
    colouring = whitening.inverse()
    return torch.Tensor((colouring.mH @ colouring).real)


def _foretold(gap: Gap, paths: Paths, process: Autoregression, steps: slice, width: int) -> Tensor:
    """A feature's regression, at some steps, on those that are seen in its gap."""
    features = process.features.cpu()
    is_helper = paths.seen[gap.first : gap.last, features].float().mean(0).cpu() >= MOSTLY_SEEN
    if not is_helper.any():
        return torch.zeros(steps.stop - steps.start, dtype=torch.float64)
    helpers = _slow_covariance(process, 4 * width)[is_helper]
    slopes = torch.linalg.solve(helpers[:, is_helper], helpers[:, features == gap.feature])
    return torch.Tensor(paths.values[steps, features[is_helper]].cpu().double() @ slopes[:, 0])


@dataclass(frozen=True)
class Level:
    """One gap's blocks. numbers: that of each step's, from 0. guesses: the autoregression's."""

    gap: Gap
    numbers: Tensor
    guesses: Tensor
    wandering: Wandering

    def _lines(self, heights: Tensor) -> Tensor:
        """Straight lines through a height in the middle of each block, and zero at the readings."""
        gap = self.gap
        steps = torch.arange(gap.length, dtype=torch.float64)
        knots = dict(zip(_means(steps, self.numbers).tolist(), heights.tolist(), strict=True))
        if gap.start < gap.first:
            knots = {-1: 0} | knots
        if gap.last < gap.end:
            knots[gap.length] = 0
        return torch.from_numpy(np.interp(steps, list(knots), list(knots.values())))

    @cached_property
    def _averaging(self) -> Tensor:
        """[blocks, blocks]: from the heights of such lines to their means over each block."""
        units = torch.eye(len(self.guesses))
        return torch.stack([_means(self._lines(unit), self.numbers) for unit in units], 1)

    def _shift(self, paths: Tensor, shifts: Tensor) -> None:
        """Add the lines that move each block's mean by its shift."""
        gap = self.gap
        lines = self._lines(torch.linalg.solve(self._averaging, shifts))
        paths[gap.first : gap.last, gap.feature] += lines.to(paths)

    def correct_mean(self, mean: Tensor) -> None:
        self._shift(mean, self.wandering.mean - self.guesses)

    def correct_deviation(self, deviation: Tensor, rng: torch.Generator) -> None:
        own = deviation[self.gap.first : self.gap.last, self.gap.feature].cpu().double()
        self._shift(deviation, self.wandering.deviation(rng) - _means(own, self.numbers))


def _means(values: Tensor, numbers: Tensor) -> Tensor:
    """The mean of each numbered block of [steps, ...] values."""
    sums = values.new_zeros(int(numbers[-1]) + 1, *values.shape[1:]).index_add_(0, numbers, values)
    return (sums.movedim(0, -1) / numbers.bincount()).movedim(-1, 0)


def _level_of(gap: Gap, paths: Paths, process: Autoregression, period: int) -> Level | None:
    cycle = max(period, 1)
    width = cycle * max(1, round(min(gap.length, (gap.end - gap.start) / 4) / BLOCKS / cycle))
    n_blocks = math.ceil(gap.length / width)
    # Blocks are whole beside the readings. One at the far end of the gap may be cut short.
    origin = gap.first if gap.start < gap.first else gap.last - n_blocks * width
    reach = MOST_KNOWN * width
    steps = slice(max(gap.start, gap.first - reach), min(gap.end, gap.last + reach))
    numbers = (torch.arange(steps.start, steps.stop) - origin) // width
    first_block = int(-numbers[0])
    numbers += first_block
    levels = _means(paths.values[steps, gap.feature].cpu().double(), numbers)
    foretold = _means(_foretold(gap, paths, process, steps, width), numbers)
    seasons = _means(paths.known[steps, 1:].cpu().double(), numbers)
    is_whole = numbers.bincount() == width
    is_known = is_whole & (_means(paths.seen[steps, gap.feature].cpu().double(), numbers) > 0.5)
    own = torch.arange(first_block, first_block + n_blocks)
    is_known[own] = False
    known = is_known.nonzero()[:, 0]
    known = known[(known - own.double().mean()).abs().argsort(stable=True)[:MOST_KNOWN]]
    is_edge = torch.zeros(n_blocks, dtype=torch.bool)
    is_edge[0] = gap.start < gap.first
    is_edge[-1] |= gap.last < gap.end
    if len(known) < FEWEST_KNOWN:
        return None
    seasons = seasons[:, seasons[is_whole].abs().amax(0) > FAINT]
    blocks = torch.cat([known, own[is_edge], own])
    wandering = Wandering.of(
        blocks, levels[blocks], foretold[blocks], seasons[blocks], len(known), int(is_edge.sum())
    )
    within = numbers[gap.first - steps.start : gap.last - steps.start] - first_block
    return Level(gap, within, levels[own], wandering)


def levels_of(
    paths: Paths, processes: Sequence[Autoregression], features: Tensor, period: int
) -> Iterator[Level]:
    """Those of the long gaps of some features. The `paths` have the autoregression's means."""
    for gap in long_gaps(paths, features, period):
        process = next(x for x in processes if gap.feature in x.features)
        if level := _level_of(gap, paths, process, period):
            yield level
