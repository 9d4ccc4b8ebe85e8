"""Read a column of dates or times as seconds, however it spells them. NaN is what cannot be."""

import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpWarning

if TYPE_CHECKING:
    from pandas import Series

DAY = 86_400.0
ISO = "ISO8601"
TRIED_CELLS = 20
COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
UNIX_TIMES = {10: 1.0, 13: 1e-3, 16: 1e-6, 19: 1e-9}  # Seconds for each unit, by their digits.
_CLOCK = r"^(\d{1,2})[:.h](\d\d)(?:[:.](\d\d(?:\.\d+)?))?\s*([AaPp][Mm])?$"
_DATE = re.compile(r"\d+[-/. ]\w+[-/. ,]+\d+|^\d{4}-\d\d$|^[^\W\d]{3,9}[- ]\d{2,4}$|^\d{8}[T ]\d")
_SHORT_YEAR = re.compile(r"^(\d{1,2}[-/.]\w{1,3}[-/.])(\d\d)(?!\d)")
_MIDNIGHT = r"(?<=[ T])24(?=:00)"


def since_1970(stamps: Any) -> Array:
    import pandas

    utc = pandas.DatetimeIndex(pandas.to_datetime(stamps, utc=True, errors="coerce"))
    return np.asarray(
        (utc.tz_localize(None).as_unit("us") - pandas.Timestamp(0).as_unit("us")).total_seconds()
    )


def _some(cells: "Series") -> list[Any]:
    present = cells.dropna()
    return list(present.iloc[:: max(1, len(present) // TRIED_CELLS)])


def _mostly(cells: "Series", test: Any) -> bool:
    tried = _some(cells)
    return 2 * sum(bool(test(cell)) for cell in tried) > len(tried)


def holds_dates(cells: "Series") -> bool:
    """Whether most of its cells look like dates."""
    if cells.dtype.kind == "M" or hasattr(cells.dtype, "freq"):
        return True
    return cells.dtype.kind not in "biufm" and _mostly(
        cells, lambda x: hasattr(x, "toordinal") or (len(str(x)) < 40 and _DATE.search(str(x)))
    )


def holds_a_clock(cells: "Series") -> bool:
    return cells.dtype.kind not in "biufM" and _mostly(cells, lambda x: re.match(_CLOCK, str(x)))


def read_clock(cells: "Series") -> Array:
    """Seconds since midnight, from such as 7:30, 18.00.00 or 6:15 PM."""
    import pandas

    codes, distinct = pandas.factorize(cells)
    parts = pandas.Series(distinct).astype(str).str.strip().str.extract(_CLOCK)
    hours, minutes, seconds = (parts[n].to_numpy(float, na_value=np.nan) for n in range(3))
    half = parts[3].fillna("").str.lower().to_numpy()
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
    clock = 3600 * hours + 60 * minutes + np.nan_to_num(seconds)
    clock[(clock > DAY) | (minutes >= 60)] = np.nan
    return np.append(clock, np.nan)[codes]


def read_stamps(cells: "Series") -> Array | None:
    """Whole numbers such as 202412311730, or Unix times. None if they are neither."""
    import pandas

    numbers = cells.to_numpy(float, na_value=np.nan)
    digits = len(f"{np.nanmedian(numbers):.0f}")
    if digits in COMPACT and 1800 <= np.nanmedian(numbers) / 10 ** (digits - 4) < 2200:
        text = pandas.Series(numbers).round().astype("Int64").astype("string")
        seconds = since_1970(pandas.to_datetime(text, format=COMPACT[digits], errors="coerce"))
        if np.isnan(seconds).mean() < 0.1:
            return seconds
    return numbers * UNIX_TIMES[digits] if digits in UNIX_TIMES else None


def read_dates(cells: "Series", name: str, form: str | None) -> tuple[Array, str | None]:
    """The seconds since 1970, and the format that gave them. form: one that is known to hold."""
    import pandas

    if hasattr(cells.dtype, "freq"):
        return since_1970(cells.dt.to_timestamp()), None
    if cells.dtype.kind == "M" or _mostly(cells, lambda cell: hasattr(cell, "toordinal")):
        return since_1970(cells), None
    codes, distinct = pandas.factorize(cells)
    text = pandas.Series(distinct).astype(str).str.strip()
    is_midnight = text.str.contains(_MIDNIGHT).to_numpy(bool)  # Loggers end a day at 24:00.
    text = text.str.replace(_MIDNIGHT, "00", regex=True)

    def read(text: "Series", form: str) -> Array:
        return since_1970(pandas.to_datetime(text, format=form, errors="coerce", utc=True))

    readings = {one: read(text, one) for one in ([form] if form else _likely_forms(text))}
    ranked = sorted(readings, key=lambda one: _untidiness(readings[one]))
    best = readings[ranked[0]]
    for other in ranked[1:2]:
        is_as_tidy = _untidiness(readings[other]) == _untidiness(best)
        if is_as_tidy and not np.array_equal(readings[other], best, equal_nan=True):
            message = f"Column '{name}': {text[0]} is read as {ranked[0]}. If that is wrong, add"
            warnings.warn(f"{message} --time '{name}={other}'.", AbpWarning, stacklevel=1)
    return np.append(best + DAY * is_midnight, np.nan)[codes], ranked[0]


def _likely_forms(text: "Series") -> list[str]:
    """ISO 8601, and pandas' guesses from some of the cells, those with the day first ahead."""
    from pandas.tseries.api import guess_datetime_format

    forms = [ISO]
    for day_first in (True, False):
        for cell in _some(text):
            lengthened = _SHORT_YEAR.sub(r"\g<1>20\2", cell)
            with warnings.catch_warnings(action="ignore"):
                form = guess_datetime_format(lengthened, dayfirst=day_first)
            if form and not form.startswith(("%Y-%", "%Y/%d", "%Y.%d")):
                forms.append(form if lengthened == cell else form.replace("%Y", "%y"))
    return list(
        dict.fromkeys([*forms, *(x for x in ("%b-%y", "%b-%Y", "%b %Y") if len(forms) == 1)])
    )


def _untidiness(seconds: Array) -> tuple[int, float]:
    """How many could not be read, and then how far they are from evenly spaced.

    Days and months the wrong way round make bursts with long breaks between them.
    """
    steps = np.diff(np.unique(seconds[~np.isnan(seconds)]))
    unevenness = float(steps.mean() / np.median(steps)) if len(steps) else 1.0
    return int(np.isnan(seconds).sum()), round(unevenness)
