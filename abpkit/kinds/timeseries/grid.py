"""Lay rows out as paths of even steps, with the stations side by side, and take them back."""

import math
from functools import cached_property

import torch
from torch import Tensor

from abpkit.columns.ordering.timeline import Timeline
from abpkit.core.autoregression.model import Paths
from abpkit.signals.interpolation import linear_in_time

UNEVEN = 0.1  # Months differ in length by less.
WAITS = (1e-3, 1e3)
MANY_UNEVEN = 0.25  # Of the waits.
BETWEEN_HISTORIES = 1e8  # In steps.


class Grid:
    """The even steps on which some rows lie.

    places: [rows, 4], as `Timeline.places` gives them. They may be those of a stretch alone.
    """

    def __init__(self, places: Tensor, timeline: Timeline) -> None:
        steps, stations, ages, ticks = places.T
        self.timeline = timeline
        self.steps = steps - steps.min()
        self.n_steps = int(self.steps.max()) + 1
        self.n_stations = max(len(timeline.stations), 1)
        self.slots = self.steps * self.n_stations + stations
        self.index = torch.arange(self.n_steps, device=places.device)
        firsts = torch.zeros_like(self.index).index_put_((self.steps,), self.steps - ages)
        self.ages = self.index - firsts.clamp(min=0).cummax(0).values
        self._ticks = ticks

    def lay_out(self, values: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Lay [rows, features] out as [steps, features · stations]. Repeated rows are averaged."""

        def summed(rows: Tensor) -> Tensor:
            totals = rows.new_zeros(self.n_steps * self.n_stations, rows.shape[1])
            totals.index_add_(0, self.slots, rows)
            return totals.view(self.n_steps, self.n_stations, -1).mT.flatten(1)

        counts = summed(seen.float())
        is_seen = counts > 0
        return summed(values * seen).div_(counts.clamp_(min=1)), is_seen

    def rows(self, laid_out: Tensor) -> Tensor:
        """The reverse: [rows, features]."""
        by_slot = laid_out.reshape(self.n_steps, -1, self.n_stations).mT.flatten(0, 1)
        return by_slot[self.slots]

    @cached_property
    def histories(self) -> tuple[Tensor, Tensor]:
        """The first and the last step of each step's history."""
        firsts = self.index - self.ages
        return firsts, torch.searchsorted(firsts, firsts, right=True) - 1

    def between_readings(self, seen: Tensor) -> Tensor:
        """Of the gaps in [steps, features], those with a reading of their history on each side."""
        firsts, lasts = self.histories
        counts = seen.cumsum(0, dtype=torch.int32)
        return (counts > counts[firsts] - seen[firsts].int()) & (counts < counts[lasts])

    @cached_property
    def waits(self) -> Tensor:
        """The time since the step before, in usual steps. It is 1 in a log that is regular."""
        times = self.times
        waits = (times.diff(prepend=times[:1]) / self.timeline.step).float()
        is_uneven = ((waits - 1).abs() > UNEVEN) & (self.ages > 0) & bool(self.timeline.tick)
        return waits.clamp(*WAITS).where(is_uneven, 1)

    @property
    def is_uneven(self) -> bool:
        return bool((self.waits != 1).float().mean() > MANY_UNEVEN)

    @property
    def elapsed(self) -> Tensor:
        """Each step's time in usual steps, with each history far beyond the one before."""
        waits = self.times.diff(prepend=self.times[:1]) / self.timeline.step
        return waits.clamp(min=WAITS[0]).where(self.ages > 0, BETWEEN_HISTORIES).cumsum(0)

    @cached_property
    def times(self) -> Tensor:
        """Each step's time, in seconds if dated. An absent row's is between its neighbours'."""
        tick = self.timeline.tick
        if not (tick or self.timeline.is_dated):
            return self.index.double()
        origin = self._ticks.min()
        times = torch.zeros_like(self.index).scatter_reduce_(
            0, self.steps, self._ticks - origin, "amax"
        )
        is_present = torch.zeros_like(times, dtype=torch.bool).index_fill_(0, self.steps, True)
        ticks = origin + linear_in_time(times.double(), is_present, self.index.double())
        return ticks * (tick or 1)

    def paths(self, values: Tensor, seen: Tensor) -> Paths:
        """The paths of laid-out values. The known factors are 1 and the clock's harmonics."""
        times = self.times
        frequencies = times.new_tensor(self.timeline.frequencies)
        angles = 2 * math.pi * times[:, None] * frequencies
        known = torch.cat([torch.ones_like(times)[:, None], angles.cos(), angles.sin()], 1)
        return Paths(values, seen, known.float(), self.ages)
