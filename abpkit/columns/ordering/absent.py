"""The rows that a regular log lacks, and the table with them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from abpkit.columns.ordering.new_times import spelled_times
from abpkit.columns.ordering.series import Ordering, columns_of_frame
from abpkit.columns.ordering.spellings import DAY, HOUR, YEAR
from abpkit.columns.ordering.timeline import elapsed_times
from abpkit.columns.ordering.timing import Timing, read_timing
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

if TYPE_CHECKING:
    from pandas import DataFrame, Series

REGULAR = 0.8  # The share of a regular log's waits that are near a whole number of steps.
JITTER = 0.15  # Of a step.
MOST_ADDED = 2**25  # Cells.


@dataclass(frozen=True)
class Breaks:
    """Between each row `before` and each row `after`, so many `counts` of rows are absent."""

    before: Array
    after: Array
    counts: Array

    @classmethod
    def of(cls, ordering: Ordering, step: float) -> Self | None:
        """None if the log is not regular."""
        elapsed = elapsed_times(ordering, step)
        order = np.lexsort((elapsed, ordering.series))
        follows = np.diff(ordering.series[order]) == 0
        waits = np.diff(elapsed[order])[follows] / step
        if len(waits) and (np.abs(waits - waits.round()) < JITTER).mean() < REGULAR:
            return None
        is_break = waits > 1.5
        before, after = (rows[follows][is_break] for rows in (order[:-1], order[1:]))
        return cls(before, after, waits[is_break].round().astype(np.int64) - 1)

    def times(self, timing: Timing, step: float) -> Array:
        """Those of the absent rows, break by break."""
        start, end = (
            timing.seconds[rows].repeat(self.counts) for rows in (self.before, self.after)
        )
        n_steps = self.counts.repeat(self.counts) + 1
        taken = np.arange(len(start)) + 1 - (self.counts.cumsum() - self.counts).repeat(self.counts)
        if timing.is_dated and step > 27 * DAY:
            return _months_later(start, taken * round(12 * step / YEAR))
        own_step = np.where(
            np.abs(end - start - n_steps * step) == HOUR, step, (end - start) / n_steps
        )
        return np.asarray(start + taken * own_step)


def _months_later(seconds: Array, months: Array) -> Array:
    """The same day of later months, or their last if that is how the log is dated."""
    stamps = seconds.astype("datetime64[s]")
    is_last = (stamps + np.timedelta64(1, "D")).astype("datetime64[M]") > stamps.astype(
        "datetime64[M]"
    )
    shift = is_last * np.timedelta64(1, "D")
    firsts = (stamps + shift).astype("datetime64[M]")
    later = (firsts + months).astype("datetime64[s]") + (stamps - firsts)
    return np.asarray(later.astype(float))


def with_absent_rows(
    frame: "DataFrame", rows: Array, ordering: Ordering, step: float
) -> tuple["DataFrame", Array]:
    """The frame with its absent rows, and each row's place in the old one, or -1.

    rows: those of the frame that the ordering has.
    """
    import pandas

    breaks = Breaks.of(ordering, step)
    if breaks is None or ordering.is_spread:
        raise AbpError("--add-rows: its times are not evenly spaced. Leave that out.")
    if breaks.counts.sum() * frame.shape[1] > MOST_ADDED:
        raise AbpError(
            f"--add-rows: it lacks {breaks.counts.sum():,} rows, which is too many. "
            "Look for a wrong date, or split it."
        )
    if not len(breaks.counts):
        return frame, np.arange(len(frame))
    seconds = breaks.times(ordering.timing, step)
    models = rows[breaks.before.repeat(breaks.counts)]
    added = _blank_rows(frame, models, rows, ordering)
    _set_times(added, frame, seconds, ordering.timing)
    order = _places(len(frame), rows, breaks, seconds, ordering.timing).argsort(kind="stable")
    has_labels = isinstance(frame.index, pandas.MultiIndex) or frame.index.dtype.kind not in "iu"
    whole = pandas.concat([frame, added]).iloc[order]
    sources = np.append(np.arange(len(frame)), np.full(len(added), -1))[order]
    return whole if has_labels or frame.index.name else whole.reset_index(drop=True), sources


def _blank_rows(frame: "DataFrame", models: Array, rows: Array, ordering: Ordering) -> "DataFrame":
    """Rows like some `models`, which keep only the cells that never change within a series."""
    added = frame.iloc[models].copy()
    for place in range(frame.shape[1]):
        cells = frame.iloc[rows, place]
        if cells.groupby(ordering.series).nunique(dropna=False).max() > 1:
            added.isetitem(place, added.iloc[:, place].where(np.zeros(len(added), bool)))
    return added


def _places(n_rows: int, rows: Array, breaks: Breaks, seconds: Array, timing: Timing) -> Array:
    """A number for each old row and then each new one, which rises as they are to be written."""
    for direction in (1, -1):
        if (direction * np.diff(timing.seconds) >= 0).all():
            earlier = np.searchsorted(direction * timing.seconds, direction * seconds, "right") - 1
            ranks = (direction * seconds).argsort(kind="stable").argsort()
            break
    else:
        earlier = np.minimum(breaks.before, breaks.after).repeat(breaks.counts)
        directions = np.sign(breaks.after - breaks.before).repeat(breaks.counts)
        ranks = (directions * seconds).argsort(kind="stable").argsort()
    return np.append(np.arange(n_rows), rows[earlier] + (ranks + 1) / (len(ranks) + 1))


def _set_times(added: "DataFrame", frame: "DataFrame", seconds: Array, timing: Timing) -> None:
    """Spell the new rows' times as the frame does, and check that they read back."""
    import pandas

    columns = columns_of_frame(frame)
    own_names = [str(name).strip() for name in frame.columns]
    levels = [added.index.get_level_values(level) for level in range(frame.index.nlevels)]
    new: dict[str, Series] = {}
    for name in timing.names:
        new[name] = pandas.Series(spelled_times(columns, name, seconds, timing))
        if name in own_names:
            added.isetitem(own_names.index(name), new[name].array)
            continue
        level = next(n for n in range(len(levels)) if _is_the_level(frame, n, columns[name]))
        levels[level] = pandas.Index(new[name], name=frame.index.names[level])
    added.index = pandas.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    both = {x: pandas.concat([columns[x].dropna(), new[x]], ignore_index=True) for x in new}
    back = read_timing(both, timing.wishes).seconds[-len(seconds) :]
    step = np.diff(np.unique(np.append(timing.seconds, seconds))).min()
    if not (np.abs(back - seconds) <= step / 2).all():
        raise AbpError(
            f"--add-rows: new times cannot be spelled as '{timing.names[0]}' spells them. "
            "Write that as 2024-12-31 23:00, or leave the option out."
        )


def _is_the_level(frame: "DataFrame", level: int, cells: "Series") -> bool:
    return bool((frame.index.get_level_values(level).to_numpy() == cells.to_numpy()).all())
