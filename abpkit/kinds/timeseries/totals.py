"""A running total is modelled by its rate. Each gap's rise is then shared out as the rates say.

With C the cumulative sum of the rates, a fill between the readings a at p and b at n is

    y[t] = a + (b - a) · (C[t] - C[p]) / (C[n] - C[p]).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

MOST_ADJACENT = 0.25  # If fewer readings follow another, a rate is the mean since the last one.
LEAST_RATE = 1e-3  # Of the mean, so that a rise is shared evenly where none was expected.
FEWEST_RESETS = 3  # So many at one phase of the period are a schedule,
ON_SCHEDULE = 0.9  # if they are so large a share of all.


def _neighbours(is_anchor: Tensor, ages: Tensor) -> tuple[Tensor, Tensor]:
    """For each step, the nearest anchor of its history at or before it, and after it; or -1."""
    count = len(is_anchor)
    index = torch.arange(count, device=is_anchor.device)
    before = index.where(is_anchor, -1).cummax(0).values
    after = index.where(is_anchor, count).flip(0).cummin(0).values.flip(0)
    is_own = (after < count) & (after - ages[after.clamp(max=count - 1)] <= index)
    return before.where(before >= index - ages, -1), after.where(is_own, -1)


@dataclass(frozen=True)
class Total:
    """One series of a total. Each tensor is [steps], and `waits` are in usual steps."""

    levels: Tensor
    seen: Tensor
    ages: Tensor
    waits: Tensor
    period: int

    @cached_property
    def _previous(self) -> Tensor:
        """For each reading, the step of the one before it. Elsewhere it is -1."""
        previous = _neighbours(self.seen, self.ages)[0].roll(1)
        return previous.where(self.seen & (self.ages > 0), -1)

    @cached_property
    def _has_fallen(self) -> Tensor:
        return (self._previous >= 0) & (self.levels < self.levels[self._previous])

    @cached_property
    def _is_adjacent(self) -> Tensor:
        return self.seen & self.seen.roll(1) & (self.ages > 0)

    def rates(self) -> tuple[Tensor, Tensor]:
        """The rise in a usual step, and where that is known."""
        times = self.waits.double().cumsum(0)
        rates = (self.levels - self.levels[self._previous]) / (times - times[self._previous])
        is_sparse = self._is_adjacent.sum() < MOST_ADJACENT * self.seen.sum()
        is_known = (self._previous >= 0 if is_sparse else self._is_adjacent) & ~self._has_fallen
        return rates.float().where(is_known, 0), is_known

    def _scheduled_resets(self) -> Tensor:
        """The steps at which a total that starts again each period does so."""
        phases = torch.arange(len(self.seen), device=self.seen.device) % max(self.period, 1)
        seen_at = phases[self._has_fallen & self._is_adjacent]
        if not self.period or len(seen_at) < FEWEST_RESETS:
            return torch.zeros_like(self.seen)
        counts = seen_at.bincount()
        return (phases == counts.argmax()) & (counts.max() >= ON_SCHEDULE * len(seen_at))

    def _resets(self, sums: Tensor, start: Tensor) -> Tensor:
        """Where it starts again: on schedule, or else in a gap, in time for the next reading."""
        is_reset = self._scheduled_resets()
        ends = (self._has_fallen & ~self._is_adjacent).nonzero()[:, 0]
        counts = is_reset.cumsum(0)
        ends = ends[counts[ends] == counts[self._previous[ends]]]
        steps = torch.searchsorted(sums, sums[ends] - (self.levels[ends] - start))
        is_reset[steps.clamp(self._previous[ends] + 1, ends)] = True
        return is_reset

    def filled(self, rates: Tensor, floor: float) -> Tensor:
        """The levels that follow from some rates. `floor` is the least that a level can be."""
        rises = rates.double().clamp(min=0) * self.waits
        sums = (rises + LEAST_RATE * rises.mean() + 1e-12).cumsum(0)
        # A reading just after a reset already holds one step's rise.
        starts = (self.levels - rises)[self._has_fallen & self._is_adjacent]
        start = (starts.median() if len(starts) else rises.new_tensor(floor)).clamp(min=floor)
        is_reset = self._resets(sums, start)
        following = _neighbours(self.seen, self.ages)[1]
        cycles = is_reset.cumsum(0)
        is_bounded = (following >= 0) & (cycles[following] == cycles)
        at_a_reset = (start + rises).minimum(self.levels[following].where(is_bounded, torch.inf))
        anchors = self.levels.where(self.seen, at_a_reset).double()
        before, after = _neighbours(self.seen | is_reset, self.ages)
        risen, to_rise = sums - sums[before], sums[after] - sums
        between = anchors[before].lerp(anchors[after], (risen / (risen + to_rise)).nan_to_num())
        levels = between.where((after >= 0) & ~is_reset[after], anchors[before] + risen)
        backwards = (anchors[after] - to_rise).clamp(min=floor).where(after >= 0, 0)
        return levels.where(before >= 0, backwards).float()
