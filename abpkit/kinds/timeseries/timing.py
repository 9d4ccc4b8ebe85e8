"""Find which of a table's columns give the time, and read them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from abpkit.kinds.timeseries import spellings
from abpkit.kinds.timeseries.spellings import DAY
from abpkit.media.names import match
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, unknown_name

if TYPE_CHECKING:
    from pandas import Series

Columns = Mapping[str, "Series"]

PARTS = {
    "year": r"year|yr|yyyy|yy|jahr|ann[ée]e|a[ñn]o",
    "month": r"month|mon|mo|mm|monat|mois|mes",
    "day of the year": r"doy|yday|jday|day_?of_?(the_?)?year|julian_?(day)?",
    "day": r"day|dy|dd|tag|jour|d[ií]a",
    "hour": r"hour|hours|hr|hh|hhmm|time|stunde|heure|hora",
    "minute": r"minute|min|mi|mn",
    "second": r"second|sec|ss",
}
_COUNTS = re.compile(
    r"t|(\w*_)?(time|timestamp|datetime|date|epoch)(_\w*)?|(elapsed_?)?(seconds?|secs?|minutes?)"
    r"|hours?|days?|weeks?|months?|years?|visit|wave|step|period|cycle"
)


@dataclass(frozen=True)
class Timing:
    """wishes: as `--time` would give them, each a name or NAME=FORMAT. names: those columns.

    seconds: [rows], since 1970 if it `is_dated`, and else in the column's own unit.
    """

    wishes: list[str]
    names: list[str]
    seconds: Array
    is_dated: bool

    @property
    def is_unread(self) -> Array:
        return ~np.isfinite(self.seconds)

    def complaint(self, columns: Columns) -> str:
        """About the first row whose time cannot be read."""
        row = int(self.is_unread.argmax())
        cells = [columns[name].iloc[row : row + 1].dropna().tolist() for name in self.names]
        spelled = " ".join(str(cell) for own in cells for cell in own)[:60]
        fault = f"cannot be read: '{spelled}'" if all(cells) else "is empty"
        return f"in data row {row + 1:,}, the time ({', '.join(self.names)}) {fault}"


def _plain(name: str) -> str:
    """In lower case, with no unit in brackets."""
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", name).strip("#. ").lower())


def _part_of(name: str) -> str | None:
    return next((part for part, words in PARTS.items() if re.fullmatch(words, _plain(name))), None)


def candidates(columns: Columns) -> Iterator[list[str]]:
    """Sets of columns that could give the time, the likeliest first."""
    names = [name for name in columns if columns[name].notna().any()]
    numbers = [name for name in names if columns[name].dtype.kind in "iuf"]
    parts = {_part_of(name): name for name in reversed(numbers)}
    clocks = [name for name in names if spellings.holds_a_clock(columns[name])]
    within_day = clocks[:1] or [parts[x] for x in ("hour", "minute", "second") if x in parts]
    within_day = within_day if clocks or "hour" in parts else []
    for name in names:
        if name not in clocks and spellings.holds_dates(columns[name]):
            yield [name, *within_day]
    if "year" in parts:
        within_year = ["day of the year"] if "day of the year" in parts else ["month", "day"]
        if within_year[0] in parts:
            date = [parts[part] for part in ("year", *within_year) if part in parts]
            yield date + within_day * (within_year[-1] in parts)
    for name in numbers:
        if _COUNTS.fullmatch(_plain(name)):
            is_date = _plain(name) == "date"
            yield [name, *(within_day if is_date else ())]
    for name in clocks + [name for name in names if columns[name].dtype.kind == "m"]:
        yield [name]


def read_timing(columns: Columns, wishes: Sequence[str]) -> Timing:
    forms: dict[str, str | None] = {}
    for wish in wishes:
        name, *given = re.split("=(?=.*%|ISO)", wish, maxsplit=1)
        if (place := match([name], list(columns))[0]) is None:
            raise unknown_name("--time", name, columns, "The columns")
        forms[list(columns)[place]] = given[0] if given else None
    first, *others = names = list(forms)
    cells = columns[first]
    if cells.isna().all():
        return Timing(list(wishes), names, np.full(len(cells), np.nan), False)
    if cells.dtype.kind == "m":
        return Timing(names, names, cells.dt.total_seconds().to_numpy(float), False)
    if spellings.holds_a_clock(cells) and not others:
        clock = spellings.read_clock(cells)
        days_passed = np.cumsum(np.diff(clock, prepend=clock[0]) < -DAY / 2)
        return Timing(names, names, clock + DAY * days_passed, False)
    form = forms[first]
    if form is None and _mostly_numbers(cells):
        seconds = spellings.read_stamps(_as_numbers(cells))
        if seconds is None and not others:
            return Timing(names, names, _as_numbers(cells).to_numpy(float, na_value=np.nan), False)
        if seconds is None:
            seconds, others = _date_from_parts(columns, names)
    else:
        try:
            seconds, form = spellings.read_dates(cells, first, form)
        except (ValueError, re.error) as error:
            raise AbpError(f"--time {first}={form}: {error}. Write such as %d/%m/%Y.") from error
    if np.nansum(seconds % DAY) and not any(spellings.holds_a_clock(columns[x]) for x in others):
        others = []  # The date has its own time of day.
    elif others:
        seconds = seconds // DAY * DAY + _time_of_day([columns[name] for name in others])
    return Timing([f"{first}={form}" if form else first, *names[1:]], names, seconds, True)


def _as_numbers(cells: "Series") -> "Series":
    import pandas

    return pandas.to_numeric(cells, errors="coerce")


def _mostly_numbers(cells: "Series") -> bool:
    if spellings.holds_dates(cells):
        return False
    return bool(_as_numbers(cells.dropna().iloc[:100]).notna().mean() > 0.5)


def _date_from_parts(columns: Columns, names: list[str]) -> tuple[Array, list[str]]:
    """From the year and its day, or the year, the month and any day. Then the names left over."""
    import pandas

    year, second, *others = (_as_numbers(columns[name]).astype(float).to_numpy() for name in names)
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    by_day = _part_of(names[1]) == "day of the year" or np.nanmedian(second) > 12
    month = np.ones_like(year) if by_day else second
    day = others[0] if others and not by_day else np.ones_like(year)
    table = pandas.DataFrame({"year": year, "month": month, "day": day})
    seconds = spellings.since_1970(pandas.to_datetime(table, errors="coerce"))
    if by_day:
        is_day = (second >= 0) & (second <= 368)
        return np.where(is_day, seconds + DAY * (second - 1), np.nan), names[2:]
    return seconds, names[3:]


def _time_of_day(parts: list["Series"]) -> Array:
    if spellings.holds_a_clock(parts[0]):
        return spellings.read_clock(parts[0])
    hours, *finer = (_as_numbers(cells).to_numpy(float, na_value=np.nan) for cells in parts)
    if np.nanmedian(hours) > 24:  # Such as 1730.
        hours = hours // 100 + hours % 100 / 60
    seconds = 3600 * hours + sum(unit * part for unit, part in zip((60, 1), finer, strict=False))
    return np.where((seconds >= 0) & (seconds <= DAY), seconds, np.nan)
