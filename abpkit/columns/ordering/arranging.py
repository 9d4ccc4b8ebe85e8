"""Arrange a table as a log: its time, its series, and the view in which it is modelled."""

import logging
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from abpkit.columns.opening import Opened
from abpkit.columns.ordering import panels
from abpkit.columns.ordering.absent import Breaks, with_absent_rows
from abpkit.columns.ordering.choosing import Choice, choose_time, timed_rows
from abpkit.columns.ordering.options import LogOptions
from abpkit.columns.ordering.parts import Columns
from abpkit.columns.ordering.series import MOST_REPEATED, Ordering, columns_of_frame
from abpkit.columns.ordering.spellings import ISO, holds_dates, read_stamps
from abpkit.columns.ordering.stacking import has_unlike_series, side_by_side
from abpkit.columns.ordering.timeline import Timeline, usual_step
from abpkit.columns.ordering.timing import Timing, read_timing, with_format
from abpkit.columns.views import View
from abpkit.plan.chronology import Chronology
from abpkit.runtime.errors import AbpError, AbpWarning, TwoReadings

if TYPE_CHECKING:
    from pandas import Series

log = logging.getLogger("abpkit")


class Learned(Protocol):
    """How a model's own log was arranged."""

    @property
    def time(self) -> list[str]: ...
    @property
    def by(self) -> list[str]: ...
    @property
    def timeline(self) -> Timeline: ...
    @property
    def is_unstacked(self) -> bool: ...
    @property
    def is_spread(self) -> bool: ...


@dataclass(frozen=True)
class Arrangement:
    """An `opened` table as a log. The `ordering` and the `columns` are those of any `view`.

    by: the columns of DATA that tell its series apart. n_absent: the rows that it lacks.
    """

    opened: Opened
    view: View | None
    columns: Columns
    ordering: Ordering
    timeline: Timeline
    by: list[str]
    is_unstacked: bool = False
    is_spread: bool = False
    n_absent: int = 0

    @property
    def doubts(self) -> list[TwoReadings]:
        return [*self.opened.doubts, *filter(None, [self.ordering.timing.doubt])]

    @property
    def chronology(self) -> Chronology:
        timing = self.ordering.timing
        in_seconds = timing.is_dated or timing.is_a_duration
        return Chronology(self.ordering.series, timing.seconds, self.timeline.step, in_seconds)

    def keeping_the_time(self, options: LogOptions) -> LogOptions:
        """The options under which the columns that only place a row are not learned from."""
        ordering = self.ordering
        placing = {*ordering.timing.names, *ordering.by}
        placing |= {name for name, cells in self.columns.items() if _only_counts(cells, ordering)}
        frame = self.view.frame if self.view else self.opened.frame
        own = [str(name).strip() for name in frame.columns]
        types = [f"{name}=identifier" for name in own if name in placing]
        return replace(options, types=[*types, *(options.types or ())])


def arrange(opened: Opened, options: LogOptions, learned: Learned | None = None) -> Arrangement:
    """Arrange a table as the options say, or as a model's own was. It says what it finds."""
    is_a_panel = learned.time == [panels.TIME] if learned else not options.time
    if is_a_panel and (view := panels.melted(opened.frame)):
        return _of_a_panel(opened, view, learned)
    choice = _choice(opened, options, learned)
    if options.add_rows:
        opened, choice = _with_added_rows(opened, choice)
    ordering = choice.ordering
    columns = choice.columns
    view = None
    if len(choice.rows) < len(opened.frame):
        view = View.of_rows(opened.frame, choice.rows)
        _warn_of_untimed(opened, choice)
    if (share := ordering.repeated_share) > MOST_REPEATED:
        message = f"{share:.0%} of the rows repeat another's time, and are averaged with it."
        warnings.warn(f"{message} If they are of other series, add --by.", AbpWarning, 1)
    breaks = Breaks.of(ordering, usual_step(ordering))
    n_absent = int(breaks.counts.sum()) if breaks and ordering.timing.names else 0
    is_unstacked = learned.is_unstacked if learned else has_unlike_series(columns, ordering)
    if is_unstacked := is_unstacked and opened.is_labelled and not ordering.is_spread:
        view = side_by_side(columns, ordering, opened.names).of_these(choice.rows)
        columns = columns_of_frame(view.frame)
        timing = replace(read_timing(columns, ordering.timing.wishes), doubt=ordering.timing.doubt)
        ordering = Ordering.of(columns, timing, ())
    timeline = learned.timeline if learned else Timeline.of(ordering)
    by = choice.ordering.by
    arrangement = Arrangement(
        opened,
        view,
        columns,
        ordering,
        timeline,
        by,
        is_unstacked,
        choice.ordering.is_spread,
        n_absent,
    )
    if not learned:
        _say(arrangement, len(choice.ordering.labels))
    return arrangement


def _warn_of_untimed(opened: Opened, choice: Choice) -> None:
    complaint = choice.timing.complaint(columns_of_frame(opened.frame))
    n_more = len(opened.frame) - len(choice.rows) - 1
    others = f", like {n_more:,} more" * bool(n_more)
    warnings.warn(f"{opened.where}: {complaint}, so it stays as it is{others}.", AbpWarning, 1)


def _of_a_panel(opened: Opened, view: View, learned: Learned | None) -> Arrangement:
    columns = columns_of_frame(view.frame)
    ordering = Ordering.of(columns, read_timing(columns, [panels.TIME]), [panels.SERIES])
    timeline = learned.timeline if learned else Timeline.of(ordering)
    first, last = (opened.names[place] for place in view.places[[0, -1], -1])
    log.info(
        f"The columns '{first}' to '{last}' are the time, with a step of "
        f"{timeline.spelled_step()}. The rows hold {len(ordering.labels):,} series, whose errors "
        "are given in their own spreads."
    )
    is_outside = opened.frame.isna().to_numpy(copy=True)
    is_outside[view.rows[:, -1], view.places[:, -1]] = False
    if count := int(is_outside.sum()):
        log.info(
            f"{count:,} blanks stay, in empty rows and columns or outside the series. "
            "To fill other columns, add --model table."
        )
    return Arrangement(opened, view, columns, ordering, timeline, ordering.by)


def _choice(opened: Opened, options: LogOptions, learned: Learned | None) -> Choice:
    columns = columns_of_frame(opened.frame)
    by = learned.by if learned else options.by
    wishes = learned.time if learned else with_format(options.time or (), options.time_format)
    choice = None
    if wishes:
        timing = read_timing(columns, wishes)
        timing = replace(timing, year=opened.contents.facts.get("year", timing.year))
        _check_readable(timing, columns)
        choice = (
            _as_learned(columns, timing, learned) if learned else Choice.of(columns, timing, by)
        )
    elif not learned:
        choice = choose_time(columns, by, options.time_format, opened.is_labelled)
    if choice is None and options.time_format:
        raise AbpError(f"--time-format {options.time_format}: no column is spelled so. Check it.")
    if choice is None:
        return _in_the_rows_order(columns, by or [])
    _check_readable(choice.timing, columns)
    return choice


def _check_readable(timing: Timing, columns: Columns) -> None:
    if timing.is_unread.all() or (timing.is_unread & ~timing.is_empty(columns)).any():
        raise AbpError(
            f"{timing.complaint(columns)}. Correct it, give --time-format or --time NAME=FORMAT, "
            "or ignore the order with --model table."
        )


def _as_learned(columns: Columns, timing: Timing, learned: Learned) -> Choice:
    rows, own_columns, own_timing = timed_rows(columns, timing)
    ordering = Ordering.of(own_columns, own_timing, learned.by)
    ordering = ordering.spread_out() if learned.is_spread else ordering
    return Choice(timing, rows, own_columns, ordering, True)


def _in_the_rows_order(columns: Columns, by: list[str]) -> Choice:
    """Each row is one step after the last of its series."""
    rows = np.arange(len(next(iter(columns.values()))))
    ordering = Ordering.of(columns, Timing([], [], rows.astype(float), False), by)
    firsts = np.searchsorted(np.sort(ordering.series), ordering.series)
    timing = Timing([], [], (np.argsort(ordering.order) - firsts).astype(float), False)
    return Choice(timing, rows, columns, replace(ordering, timing=timing), True)


def _with_added_rows(opened: Opened, choice: Choice) -> tuple[Opened, Choice]:
    ordering = choice.ordering
    if not ordering.timing.names:
        raise AbpError("--add-rows: it has no time, so no row is absent. Give --time.")
    opened.check_can_add("rows", "--add-rows")
    step = usual_step(ordering)
    frame, sources = with_absent_rows(opened.contents.values, choice.rows, ordering, step)
    log.info(f"{(sources < 0).sum():,} absent rows are added.")
    opened = opened.with_rows(frame, sources)
    columns = columns_of_frame(opened.frame)
    timing = replace(read_timing(columns, choice.timing.wishes), doubt=choice.timing.doubt)
    rows, own_columns, own_timing = timed_rows(columns, timing)
    return opened, Choice(
        timing, rows, own_columns, Ordering.of(own_columns, own_timing, ordering.by), True
    )


def _say(arrangement: Arrangement, n_series: int) -> None:
    timing = arrangement.ordering.timing
    timeline = arrangement.timeline
    if timing.names:
        said = ", ".join(f"'{wish.removesuffix(f'={ISO}')}'" for wish in timing.wishes)
        log.info(f"The time is in {said}, with a step of {timeline.spelled_step()}.")
    else:
        log.info("DATA has no time, so each row is taken to be one step after the last.")
    if arrangement.is_spread:
        log.info("Rows that share a time are taken to follow one another within it.")
    if n_series > 1:
        how = "stations on one clock" if timeline.stations else "histories, which share one model"
        how = "variables, each of which has its own scale" if arrangement.is_unstacked else how
        log.info(f"'{', '.join(arrangement.by)}' tells apart {n_series:,} {how}.")
    if count := arrangement.n_absent:
        are = "row is" if count == 1 else "rows are"
        log.info(f"At that step, {count:,} {are} absent. To add and fill them, give --add-rows.")


def _only_counts(cells: "Series", ordering: Ordering) -> bool:
    """Whether a whole column is the time over again, as a row's number or an end time is."""
    if cells.isna().any() or len(cells) < 3:
        return False
    if cells.dtype.kind not in "iuf":
        return holds_dates(cells)
    numbers = cells.to_numpy(float)
    stamps = read_stamps(numbers)
    with np.errstate(all="ignore"):
        return bool(
            np.corrcoef(stamps.seconds if stamps else numbers, ordering.timing.seconds)[0, 1]
            > 1 - 1e-7
        )
