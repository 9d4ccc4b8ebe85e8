"""Read a column of dates or times as seconds, however it spells them. NaN is what cannot be."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.columns.frames import as_numbers
from abpkit.columns.ordering.forms import MONTHS, forms_of
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import Series

HOUR = 3600.0
DAY = 24 * HOUR
YEAR = 365.2425 * DAY
ISO = "ISO8601"
QUARTERS = "%YQ%q"
TRIED_CELLS = 20
PROBED_CELLS = 200  # A format that reads few of so many is not tried on the rest.
COMPACT = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
UNIX_TIMES = {10: 1.0, 13: 1e-3, 16: 1e-6, 19: 1e-9}  # Seconds for each unit, by their digits.
DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}

_CLOCK = (
    r"^(\d{1,2})[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*([AaPp][Mm])?"
    r"(?:Z|\s[A-Z]{2,4}|\s?[-–]\s?\d{1,2}:\d\d.*)?$"
)
_DATE = re.compile(
    r"\d+[-/. ]\w+[-/. ,]+\d+|^\d{4}[-/M]\d\d?$|^\d\d?/\d{4}$|^\d{4}-\d{3}\b|^\d{8}[T _:-]\d"
    rf"|\b({MONTHS})[a-z]*\.?[-/ ]?\d|\d[-/ ]?({MONTHS})|^\d{{4}}\W?Q[1-4]$|^Q[1-4]\W?\d{{4}}$"
    r"|^\d{4}-?W\d\d$|^\d\d?[/.-]\d\d?\.? +\d\d?:\d\d",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(-?\d+ days?,? )\+?\d+:\d\d:\d\d(\.\d+)?|\d+:\d\d:\d\d(\.\d+)?|PT?\d\w+")
_RANGE_END = r"(?<=\d)(\s+(-|–|to|bis)\s+|/(?=\d{4}-\d\d-))\d.*"
_ZONE = r"(?<=[\dMm])\s*\(?(?![AP]M\b)((?:[A-Z]{1,4}T|UTC|ME[S]?Z))\)?(?=$|\s\d{4}$)"
_SUMMER_ZONES = r".+DT|[CEW]EST|BST|MESZ"
_MIDNIGHT = r"(?<=[ T])24(?=:00)"


@dataclass(frozen=True)
class Dates:
    """A column's `seconds` since 1970, and the format that gave them.

    rival: another format that reads it as well, and spaces its rows differently.
    year: the length of its calendar's.
    """

    seconds: Array
    form: str | None = None
    rival: str | None = None
    year: float = YEAR


def since_1970(stamps: Any) -> Array:
    import pandas

    utc = pandas.DatetimeIndex(pandas.to_datetime(stamps, utc=True, errors="coerce"))
    return np.asarray(
        (utc.tz_localize(None).as_unit("us") - pandas.Timestamp(0).as_unit("us")).total_seconds()
    )


def _some(cells: "Series", count: int = TRIED_CELLS) -> "Series":
    present = cells.dropna()
    return present.iloc[:: max(1, len(present) // count)]


def mostly(cells: "Series", test: Callable[[Any], object], share: float = 0.5) -> bool:
    tried = _some(cells)
    return bool(sum(bool(test(cell)) for cell in tried) > share * len(tried))


def holds_dates(cells: "Series") -> bool:
    """Whether most of its cells look like dates."""
    if cells.dtype.kind == "M" or hasattr(cells.dtype, "freq"):
        return True
    return cells.dtype.kind not in "biufm" and mostly(cells, _is_like_a_date)


def _is_like_a_date(cell: Any) -> bool:
    text = str(cell).strip()
    is_spelled = len(text) < 70 and _DATE.search(text) and not re.match(_CLOCK, text)
    return hasattr(cell, "toordinal") or bool(is_spelled and not _DURATION.fullmatch(text))


def holds_a_clock(cells: "Series") -> bool:
    """Whether nearly all of it is times of day. Numbers such as 12.47 only look like some."""
    if cells.dtype.kind in "biufMm" or not mostly(
        cells, lambda x: re.match(_CLOCK, str(x).strip())
    ):
        return False
    return bool(np.isnan(read_clock(_some(cells, PROBED_CELLS))).mean() < 0.05)


def holds_durations(cells: "Series") -> bool:
    if cells.dtype.kind in "biufMm":
        return bool(cells.dtype.kind == "m")
    return mostly(cells, lambda cell: _DURATION.fullmatch(str(cell).strip()))


def read_durations(cells: "Series") -> Array:
    import pandas

    text = cells if cells.dtype.kind == "m" else cells.astype("string").str.replace(",", "")
    return np.asarray(pandas.to_timedelta(text, errors="coerce").dt.total_seconds(), float)


def read_clock(cells: "Series") -> Array:
    """Seconds since midnight, from such as 7:30, 18.00.00 or 6:15 PM."""
    import pandas

    codes, distinct = pandas.factorize(cells)
    parts = pandas.Series(distinct).astype(str).str.strip().str.extract(_CLOCK)
    hours, minutes, seconds = (as_numbers(parts[n].str.replace(",", ".")) for n in range(3))
    half = parts[3].fillna("").str.lower().to_numpy()
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
    clock = HOUR * hours + 60 * minutes + np.nan_to_num(seconds)
    clock[(clock > DAY) | (minutes >= 60)] = np.nan
    return np.asarray(np.append(clock, np.nan)[codes])


def digits_of(numbers: Array) -> int:
    """How many digits the usual one of some numbers has."""
    return len(f"{np.nanmedian(numbers):.0f}") if np.isfinite(numbers).any() else 0


def read_stamps(numbers: Array, form: str | None = None) -> Dates | None:
    """Whole numbers such as 202412311730, or Unix times. None if they are neither."""
    import pandas

    digits = digits_of(numbers)
    if form or (digits in COMPACT and 1700 <= np.nanmedian(numbers) / 10 ** (digits - 4) < 2200):
        form = form or COMPACT[digits]
        whole = np.where((numbers % 1 == 0) & (np.abs(numbers) < 1e15), numbers, np.nan)
        is_midnight = (whole % 10**4 == 2400) if form.endswith("%H%M") else np.zeros(1, bool)
        if form.endswith("%H"):
            is_midnight = whole % 100 == 24
        whole = whole - is_midnight * (24 if form.endswith("%H") else 2400)
        width = len(pandas.Timestamp(2000, 1, 1).strftime(form))
        text = pandas.Series(whole).astype("Int64").astype("string").str.zfill(width)
        seconds = since_1970(pandas.to_datetime(text, format=form, errors="coerce"))
        if np.isnan(seconds).mean() < 0.1 + np.isnan(numbers).mean():
            return Dates(seconds + DAY * is_midnight)
    return Dates(numbers * UNIX_TIMES[digits]) if digits in UNIX_TIMES else None


def read_dates(cells: "Series", form: str | None, clock: Array | float = 0.0) -> Dates:
    """A column of dates, in the format that spaces them most evenly unless a `form` is given.

    clock: each row's time of day, if other columns tell it.
    """
    import pandas

    if hasattr(cells.dtype, "freq"):
        return Dates(since_1970(cells.dt.to_timestamp()))
    if cells.dtype.kind == "O" and mostly(cells, lambda cell: hasattr(cell, "calendar")):
        return _of_a_models_calendar(cells)
    if cells.dtype.kind == "M" or mostly(cells, lambda cell: hasattr(cell, "toordinal")):
        return Dates(since_1970(cells))
    codes, distinct = pandas.factorize(cells)
    text, shifts = _plain_dates(pandas.Series(distinct).astype(str).str.strip())
    forms = [form] if form else _likely_forms(text)
    readings = {one: np.append(_read(text, one) + shifts, np.nan)[codes] for one in forms}
    times = {one: seconds + clock for one, seconds in readings.items()}
    best, *others = sorted(times, key=lambda one: untidiness(times[one])) if forms[1:] else forms
    rivals = (other for other in others if _are_rivals(times[best], times[other]))
    return Dates(readings[best], best, next(rivals, None))


def _of_a_models_calendar(cells: "Series") -> Dates:
    import cftime

    present = cells.dropna().to_numpy()
    calendar = present[0].calendar
    seconds = np.full(len(cells), np.nan)
    seconds[cells.notna()] = cftime.date2num(present, "seconds since 1970-01-01", calendar)
    return Dates(seconds, year=DAY * DAYS_A_YEAR.get(calendar, YEAR / DAY))


def _plain_dates(text: "Series") -> tuple["Series", Array]:
    """Dates without the end of a range, a zone's name or 24:00, and the seconds that those add."""
    some = _some(text, PROBED_CELLS)
    shifts = np.zeros(len(text))
    if some.str.extract(f"({_RANGE_END})")[0].notna().any():
        text = text.str.replace(re.compile(_RANGE_END), "", regex=True)
    if some.str.extract(_ZONE)[0].notna().any():
        zones = text.str.extract(_ZONE)[0].fillna("")
        shifts -= HOUR * zones.str.fullmatch(_SUMMER_ZONES).to_numpy(bool)
        text = text.str.replace(re.compile(_ZONE), "", regex=True)
    if text.str.contains("24:00", regex=False).any():  # Loggers end a day so.
        shifts += DAY * text.str.contains(_MIDNIGHT).to_numpy(bool)
        text = text.str.replace(re.compile(_MIDNIGHT), "00", regex=True)
    return text, shifts


def _read(text: "Series", form: str) -> Array:
    import pandas

    if form == QUARTERS:
        years = text.str.extract(r"(\d{4})")[0]
        months = 3 * as_numbers(text.str.extract(r"[Qq]([1-4])")[0]) - 2
        parts = pandas.DataFrame({"year": as_numbers(years), "month": months, "day": 1})
        return since_1970(pandas.to_datetime(parts, errors="coerce"))
    if form.endswith("%V"):  # A week begins on its Monday.
        text, form = text + " 1", form + " %u"
    elif form != ISO and not re.search("%[YyGcxs]", form):
        text, form = text + " 2000", form + " %Y"  # A leap year has every date.
    seconds = since_1970(pandas.to_datetime(text, format=form, errors="coerce", utc=True))
    if " %H" in form and np.isnan(seconds).any():  # Spreadsheets leave out the time at midnight.
        dates = pandas.to_datetime(text, format=form.partition(" %H")[0], errors="coerce")
        seconds = np.where(np.isnan(seconds), since_1970(dates), seconds)
    return seconds


def _likely_forms(text: "Series") -> list[str]:
    """The formats that read most of some cells, as far as any does."""
    if mostly(text, lambda cell: re.fullmatch(r"\d{4}\W?[Qq]\d|[Qq]\d\W?\d{4}", cell)):
        return [QUARTERS]
    if mostly(text, lambda cell: re.fullmatch(r"\d{4}-?W\d\d", cell)):
        return ["%G-W%V", "%GW%V"]
    some = _some(text, PROBED_CELLS)
    if mostly(text, lambda cell: re.match(r"\d{4}", cell)) and np.isfinite(_read(some, ISO)).all():
        return [ISO]
    forms = dict.fromkeys([*(form for cell in _some(text) for form in forms_of(cell)), ISO])
    shares = {form: np.isfinite(_read(some, form)).mean() for form in forms}
    return [form for form in forms if shares[form] >= max(shares.values()) - 0.02]


def untidiness(seconds: Array) -> tuple[int, int, int]:
    """How many times are unread, how uneven the others are, and how often they turn back.

    Days and months the wrong way round make bursts with long breaks between them.
    """
    known = seconds[np.isfinite(seconds)]
    steps = np.diff(np.unique(known))
    unevenness = steps.mean() / np.median(steps) if len(steps) else 1.0
    moves = np.diff(known)
    n_turns = min(int((moves < 0).sum()), int((moves > 0).sum()))
    return len(seconds) - len(known), round(abs(math.log2(unevenness))), n_turns


def _are_rivals(seconds: Array, others: Array) -> bool:
    """Whether two readings are as tidy, and would give different fills."""
    is_as_tidy = untidiness(seconds) == untidiness(others)
    return is_as_tidy and not np.allclose(np.diff(seconds), np.diff(others), equal_nan=True)
