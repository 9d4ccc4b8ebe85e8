"""Times of day and durations, as days."""

import datetime
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import Series

# Formats, beside those of dates. The first two are objects, and the others text.
CLOCK = "clock"
DURATION = "duration"
SPELLED = ("%H:%M:%S", "%H:%M")
TIME_FORMATS = (CLOCK, DURATION, *SPELLED)
_DAY = datetime.timedelta(days=1)


def find_time_format(present: "Series") -> str | None:
    """The format in which all of a column's values are times, if there is one."""
    if present.dtype.kind == "m":
        return DURATION
    first = present.iloc[0]
    for kind, form in ((datetime.time, CLOCK), (datetime.timedelta, DURATION)):
        if isinstance(first, kind):
            return form if all(isinstance(value, kind) for value in present) else None
    if isinstance(first, str) and re.fullmatch(r"\d\d:\d\d(:\d\d)?", first):
        return next((x for x in SPELLED if not np.isnan(times_to_days(present, x)).any()), None)
    return None


def times_to_days(values: "Series", form: str) -> Array:
    import pandas

    if form == DURATION:
        lengths = pandas.to_timedelta(values, errors="coerce")
    else:
        text = values.map(str, na_action="ignore").astype("string").str.strip().str[:8]
        stamps = pandas.to_datetime(
            text, format=SPELLED[0] if form == CLOCK else form, errors="coerce"
        )
        lengths = stamps - stamps.dt.normalize()
    return np.asarray((lengths / _DAY).to_numpy(float, na_value=np.nan))


def times_from_days(days: Array, form: str) -> list[Any]:
    lengths = [datetime.timedelta(seconds=round(86400 * day)) for day in days.tolist()]
    if form == DURATION:
        return lengths
    times = [(datetime.datetime.min + length).time() for length in lengths]
    return times if form == CLOCK else [time.strftime(form) for time in times]
