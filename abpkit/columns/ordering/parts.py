"""A time whose parts lie in several columns: which part each one is, and their sum."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from abpkit.columns.frames import as_numbers
from abpkit.columns.ordering.forms import MONTHS
from abpkit.columns.ordering.spellings import DAY, HOUR, mostly, since_1970
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import Series

Columns = Mapping[str, "Series"]
Roles = dict[str, str]  # The column of each part, by its code.

# Each part's code, with the names that it goes by and the range of its values.
PARTS = {
    "%Y": (r"year|yr|y|yyyy|yy|jahr|jaar|ann[ée]e|a[ñn]o|anno|[åa]r", 0, 2300),
    "%q": (r"quarter|qtr|quartal", 1, 4),
    "%m": (r"month|mon|mo|mm|m|mth|monat|maand|mois|m[eê]s|mese", 1, 12),
    "%j": (r"doy|yday|jday|jd|day_?of_?(the_?)?year|julian_?(day)?", 0, 368),
    "%V": (r"week|wk|woche|semaine|semana", 0, 53),
    "%d": (r"day|dy|dd|da|d|date|tag|dag|jour|d[ií]a|giorno", 1, 31),
    "%H": (r"hour|hours|hr|hh|h|hhmm|time|stunde|uur|heure|hora", 0, 2400),
    "%M": (r"minute|minutes|min|mi|mn|mm", 0, 60),
    "%S": (r"second|seconds|sec|ss", 0, 60),
}
SAME_PARTS = {"%y": "%Y", "%b": "%m", "%B": "%m", "%H%M": "%H"}
CLOCK_PARTS = ("%H", "%M", "%S")
SEARCHED_COLUMNS = 10  # Parts that have no names are among so many first columns.
# The orders in which files without a header give a date.
_DATE_ORDERS = (
    ("%Y", "%j", "%m", "%d"),
    ("%Y", "%m", "%d"),
    ("%Y", "%j"),
    ("%d", "%m", "%Y"),
    ("%m", "%d", "%Y"),
    ("%Y", "%m"),
)


def plain_name(name: str) -> str:
    """In lower case, with no unit in brackets."""
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*", "", name).strip("#. ").lower())


def part_numbers(cells: "Series") -> Array:
    """A column's numbers. A month may be named."""
    if cells.dtype.kind in "iuf" or not mostly(cells, lambda x: re.match(MONTHS, str(x), re.I)):
        return as_numbers(cells)
    numbers = {name: number for number, name in enumerate(MONTHS.split("|"), start=1)}
    return as_numbers(cells.astype("string").str[:3].str.lower().map(numbers).astype(float))


def could_be(code: str, cells: "Series") -> bool:
    """Whether nearly all of a column's values lie in a part's range."""
    if cells.dtype.kind in "bmM":
        return False
    numbers = part_numbers(cells.dropna().iloc[:: len(cells) // 2000 + 1])
    _, low, high = PARTS[code]
    fits = (low <= numbers) & (numbers <= high)
    if code in ("%Y", "%q", "%m", "%V"):
        fits &= numbers % 1 == 0
    return len(numbers) > 0 and bool(fits.mean() > 0.95)


def named_parts(columns: Columns, names: Sequence[str]) -> Roles:
    """The parts that some columns' names tell. Of two that are called mm, the first is a month."""
    roles: Roles = {}
    for name in names:
        plain = plain_name(name)
        for code, (words, _, _) in PARTS.items():
            if code not in roles and re.fullmatch(words, plain) and could_be(code, columns[name]):
                roles[code] = name
                break
    return roles


def with_unnamed(roles: Roles, columns: Columns, names: Sequence[str], has_a_date: bool) -> Roles:
    """The roles, with each other column as the next part that is lacking, from the year down."""
    roles = dict(roles)
    for name in (name for name in names if name not in roles.values()):
        wanted = ["%Y", "%m", "%d", *CLOCK_PARTS]
        if has_a_date:
            wanted = list(CLOCK_PARTS)
        elif "%j" in roles or ("%Y" in roles and "%m" not in roles and _exceeds(columns[name], 12)):
            wanted = ["%Y", "%j", *CLOCK_PARTS]
        if code := next((code for code in wanted if code not in roles), None):
            roles[code] = name
    return roles


def _exceeds(cells: "Series", limit: float) -> bool:
    return bool((part_numbers(cells) > limit).any())


def unnamed_dates(columns: Columns) -> Iterator[Roles]:
    """Neighbouring columns that could be a date and its clock, by their values alone."""
    names = list(columns)[:SEARCHED_COLUMNS]
    for place, name in enumerate(names):
        if not holds_years(columns[name]):
            continue
        for order in _DATE_ORDERS:
            first = place - order.index("%Y")
            pairs = list(zip((*order, *CLOCK_PARTS), names[first:], strict=False))
            fitting = list(itertools.takewhile(lambda x: _is_whole_part(*x, columns), pairs))
            for count in range(len(order), len(fitting) + 1) if first >= 0 else ():
                if _is_consistent(roles := dict(fitting[:count]), columns):
                    yield roles


def _is_consistent(roles: Roles, columns: Columns) -> bool:
    """Whether any day of the year is that of the month and the day beside it."""
    by_month = {code: name for code, name in roles.items() if code != "%j"}
    if "%j" not in roles or "%m" not in roles:
        return True
    return np.array_equal(date_from(roles, columns), date_from(by_month, columns))


def holds_years(cells: "Series") -> bool:
    return cells.dtype.kind in "iuf" and bool(cells.between(1700, 2200).all())


def _is_whole_part(code: str, name: str, columns: Columns) -> bool:
    is_whole = bool((as_numbers(columns[name].iloc[:2000]) % 1 == 0).all())
    return is_whole and could_be(code, columns[name])


def date_from(roles: Roles, columns: Columns) -> Array:
    """The seconds from 1970 to each row's date. With no year, the rows begin in 2000."""
    import pandas

    parts = {code: part_numbers(columns[name]) for code, name in roles.items()}
    ones = np.ones_like(next(iter(parts.values())))
    month = parts.get("%m", 3 * parts.get("%q", ones) - 2)
    days = parts.get("%j", 7 * parts["%V"] - 6 if "%V" in parts else None)
    if "%Y" in parts:
        year = parts["%Y"]
        year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    else:
        season = month / 12 if days is None else days / 366
        year = 2000 + np.cumsum(np.diff(season, prepend=season[0]) < -0.8)
    day = parts.get("%d", ones)
    month_and_day = {"month": month, "day": day // 1} if days is None else {"month": 1, "day": 1}
    table = pandas.DataFrame({"year": year} | month_and_day)
    seconds = since_1970(pandas.to_datetime(table, errors="coerce"))
    if days is None:
        return np.asarray(seconds + DAY * (day % 1))
    return np.where((days >= -6) & (days <= 372), seconds + DAY * (days - 1), np.nan)


def is_hours_and_minutes(hours: Array) -> bool:
    """Whether some hours are such as 1730."""
    return bool((hours > 24).mean() > 0.1)


def clock_from(roles: Roles, columns: Columns) -> Array:
    """The seconds since midnight."""
    hours, minutes, seconds = (
        part_numbers(columns[roles[code]]) if code in roles else np.zeros(1) for code in CLOCK_PARTS
    )
    if is_hours_and_minutes(hours):
        hours = hours // 100 + hours % 100 / 60
    clock = HOUR * hours + 60 * minutes + seconds
    return np.where((clock >= 0) & (clock <= DAY + HOUR), clock, np.nan)
