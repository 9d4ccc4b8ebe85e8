"""Of the possible times, take the one that spaces the rows most evenly."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from abpkit.columns.ordering import candidates
from abpkit.columns.ordering.parts import Columns
from abpkit.columns.ordering.series import (
    LEAST_MEMORY,
    LEAST_MEMORY_UNAIDED,
    MOST_REPEATED,
    Ordering,
    with_series,
)
from abpkit.columns.ordering.spellings import untidiness
from abpkit.columns.ordering.timing import Timing, read_timing, with_format
from abpkit.runtime.arrays import Array

MOST_UNREAD = 0.5  # Of the rows.
MOST_TRIED = 6  # Times, for each of which the series are looked for.


@dataclass(frozen=True)
class Choice:
    """A `timing` of all rows, and the `ordering` of those that have a time, with their `columns`.

    is_serial: the rows depend on that order.
    """

    timing: Timing
    rows: Array
    columns: Columns
    ordering: Ordering
    is_serial: bool

    @classmethod
    def of(
        cls,
        columns: Columns,
        timing: Timing,
        by: list[str] | None,
        least_memory: float = LEAST_MEMORY,
    ) -> Self:
        rows, own_columns, own_timing = timed_rows(columns, timing)
        ordering = with_series(own_columns, own_timing, by)
        # Some loggers write many rows twice, but records of one day or year are no series.
        is_serial = ordering.repeated_share <= 0.5 and ordering.memory(own_columns) >= least_memory
        return cls(timing, rows, own_columns, ordering, is_serial)


def timed_rows(columns: Columns, timing: Timing) -> tuple[Array, Columns, Timing]:
    """The rows that have a time, with their columns and their timing."""
    rows = np.flatnonzero(~timing.is_unread)
    if len(rows) == len(timing.seconds):
        return rows, columns, timing
    own = {name: cells.iloc[rows].reset_index(drop=True) for name, cells in columns.items()}
    return rows, own, replace(timing, seconds=timing.seconds[rows])


def choose_time(
    columns: Columns, by: list[str] | None, form: str | None = None, counts: bool = True
) -> Choice | None:
    """The best time under which the rows depend on their order, or else the best of any.

    Dates come first. form: how they are spelled. counts: a mere counter may be the time.
    """
    dates = (with_format(wishes, form) for wishes in candidates.dated(columns, bool(form)))
    found = []
    for offered in (dates, () if form else candidates.undated(columns)):
        for timing in _by_evenness(columns, offered)[:MOST_TRIED]:
            found.append(Choice.of(columns, timing, by))
            if found[-1].is_serial:
                return found[-1]
    for timing in _by_evenness(
        columns, candidates.counters(columns) if counts and not form else ()
    ):
        if (choice := Choice.of(columns, timing, by, LEAST_MEMORY_UNAIDED)).is_serial:
            return choice
    return min(found, key=lambda one: one.ordering.repeated_share > MOST_REPEATED, default=None)


def _by_evenness(columns: Columns, offered: Iterable[list[str]]) -> list[Timing]:
    """The readable ones of some times, from the evenest. A coarser one comes after a finer."""
    timings = (read_timing(columns, wishes) for wishes in offered)
    readable = [timing for timing in timings if timing.is_unread.mean() < MOST_UNREAD]
    counts = [len(np.unique(timing.seconds[~timing.is_unread])) for timing in readable]

    def demerit(index: int) -> tuple[int, ...]:
        n_unread, unevenness, _ = untidiness(readable[index].seconds)
        is_coarse = counts[index] < 0.9 * max(counts)
        return is_coarse, counts[index] * -is_coarse, n_unread, unevenness

    return [readable[index] for index in sorted(range(len(readable)), key=demerit)]
