"""The sets of columns that could give a table's time."""

import re
from collections.abc import Iterator

import numpy as np

from abpkit.columns.frames import as_numbers
from abpkit.columns.ordering import parts, spellings
from abpkit.columns.ordering.parts import CLOCK_PARTS, Columns, Roles
from abpkit.media.names import words_of

MOST_DATES = 6  # Of the columns that hold them.
COUNTERS = 3  # An unnamed counter is among so many first columns.
FEWEST_COUNTED = 30  # Rows.
EVEN = 0.8  # The share of an unnamed counter's steps that are the usual one.

_TIME_WORDS = re.compile(r"(date|time|stamp)+s?|epoch|elapsed|utc|zeit|datum|tijd|fecha|temps")
_COUNTS = re.compile(
    r"t|t_\w{1,3}|(seconds?|secs?|ms|millis|minutes?|hours?|days?|weeks?|months?|years?)"
    r"|visit|wave|step|period|cycle|jahr|ann[ée]e|a[ñn]o"
)


def is_named_as_a_time(name: str) -> bool:
    plain = parts.plain_name(name)
    words = words_of(re.sub(r"[(\[].*", "", name))
    return bool(_COUNTS.fullmatch(plain) or any(map(_TIME_WORDS.fullmatch, words)))


def _not_empty(columns: Columns) -> list[str]:
    return [name for name, cells in columns.items() if not cells.array.isna().all()]


def dated(columns: Columns, has_a_format: bool = False) -> Iterator[list[str]]:
    """Wishes for a date with any time of day. With a format, any column may hold the date."""
    names = _not_empty(columns)
    named = parts.named_parts(columns, names)
    clocks = [name for name in names if spellings.holds_a_clock(columns[name])]
    within_day = [[], *([name] for name in clocks[:MOST_DATES])]
    if "%H" in named:
        within_day.append([named[code] for code in CLOCK_PARTS if code in named])
    dates = [[name] for name in names if name not in clocks and _holds_dates(columns, name)]
    dates = dates[:MOST_DATES] + _named_dates(named)
    if has_a_format:
        dates += [[name] for name in names[: 2 * MOST_DATES] if [name] not in dates]
    for date in dates:
        yield from (date + own for own in within_day if not set(own) & set(date))
    if not dates:
        yield from map(_spelled, parts.unnamed_dates(columns))


def _spelled(roles: Roles) -> list[str]:
    return [f"{name}={code}" for code, name in roles.items()]


def _named_dates(named: Roles) -> list[list[str]]:
    year = ["%Y"] * ("%Y" in named)
    orders = [[*year, "%j"], [*year, "%m", "%d"], ["%Y", "%m"], ["%Y", "%V"], ["%Y", "%q"]]
    found = [order for order in orders if named.keys() >= set(order)]
    if ["%j"] in found and "%H" not in named:  # Alone, it only counts days.
        found.remove(["%j"])
    return [[named[code] for code in order] for order in found[:2]]


def _holds_dates(columns: Columns, name: str) -> bool:
    cells = columns[name]
    if cells.dtype.kind not in "iuf":
        return spellings.holds_dates(cells)
    numbers = as_numbers(cells)[:: len(cells) // 500 + 1]
    stamps = spellings.read_stamps(numbers) if spellings.digits_of(numbers) > 5 else None
    if stamps is None or is_named_as_a_time(name):
        return stamps is not None
    # With no name to say so, every one must be a date, and they must mostly rise or mostly fall.
    moves = np.sign(np.diff(stamps.seconds))
    is_sorted = len(moves) > 2 and abs(moves.sum()) > 0.8 * np.abs(moves).sum()
    return bool(is_sorted and (stamps.seconds < 4e9).all() and np.ptp(stamps.seconds) > 0)


def undated(columns: Columns) -> Iterator[list[str]]:
    """Columns that tell how much time has passed, by their cells or by their names."""
    names = _not_empty(columns)
    for name in names:
        cells = columns[name]
        if spellings.holds_a_clock(cells) or spellings.holds_durations(cells):
            yield [name]
    for name in names:
        is_a_days_number = bool(parts.named_parts(columns, [name]).keys() & {"%j"})
        if columns[name].dtype.kind in "iuf" and (is_named_as_a_time(name) or is_a_days_number):
            yield [name]


def counters(columns: Columns) -> Iterator[list[str]]:
    """First columns that rise or fall in even steps, whatever they are called."""
    for name, cells in list(columns.items())[:COUNTERS]:
        if cells.dtype.kind in "iuf" and len(cells) >= FEWEST_COUNTED:
            steps = np.diff(as_numbers(cells))
            usual = np.median(steps)
            if (steps * usual > 0).all() and np.isclose(steps, usual, 0.15, 0).mean() > EVEN:
                yield [name]
