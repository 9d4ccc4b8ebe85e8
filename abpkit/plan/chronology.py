"""The order of a log's rows in time, and the extent of each of its gaps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abpkit.runtime.arrays import Array


@dataclass(frozen=True)
class Extents:
    """For each row: how many steps its gap lasts, and whether that lacks a reading on one side."""

    steps: Array
    is_at_an_end: Array


@dataclass(frozen=True)
class Chronology:
    """For each row, the number of its series and its time. `step` is the usual wait between rows.

    Times are in seconds if it `is_dated`.
    """

    series: Array
    times: Array
    step: float
    is_dated: bool

    @cached_property
    def order(self) -> Array:
        """The rows, series by series in time's order."""
        return np.lexsort((self.times, self.series))

    @cached_property
    def histories(self) -> list[Array]:
        """The rows of each series, in time's order."""
        return np.split(self.order, np.flatnonzero(np.diff(self.series[self.order])) + 1)

    def extents(self, is_known: Array) -> Extents:
        """The extents of one column's gaps. A gap in one row of a regular log lasts one step."""
        order = self.order
        series = self.series[order]
        times = self.times[order]
        index = np.arange(len(order))
        firsts = np.searchsorted(series, series, "left")
        lasts = np.searchsorted(series, series, "right") - 1
        before = np.maximum.accumulate(np.where(is_known[order], index, -1))
        after = np.minimum.accumulate(np.where(is_known[order], index, len(order))[::-1])[::-1]
        start = np.where(before >= firsts, times[before], times[firsts] - self.step)
        end = np.where(after <= lasts, times[np.minimum(after, lasts)], times[lasts] + self.step)
        back = np.argsort(order)
        steps = ((end - start) / self.step - 1).clip(min=0)
        return Extents(steps[back], ((before < firsts) | (after > lasts))[back])
