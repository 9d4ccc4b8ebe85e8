"""Dates as a column spells them, and as days since 1970."""

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.columns.times import TIME_FORMATS, find_time_format, times_from_days, times_to_days
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpWarning

if TYPE_CHECKING:
    from pandas import Series

NATIVE = "native"
COMPACT = "%Y%m%d"
_UNPADDED = "!"  # Before a format: days and months have no leading zero.
_WITH_COLON = "%:z"  # An offset such as +02:00.
MOST_OFFSETS = 500
_DAYS = [
    *(mark.join(("%Y", "%m", "%d")) for mark in "-/."),
    *(
        mark.join((*order, year))
        for year in ("%Y", "%y")
        for mark in "/.-"
        for order in (("%d", "%m"), ("%m", "%d"))
    ),
    *(
        form.replace("%b", month)
        for month in ("%b", "%B")
        for form in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y")
    ),
    "%Y-%m",
]
_TIMES = (
    "",
    " %H:%M",
    " %H:%M:%S",
    "T%H:%M",
    "T%H:%M:%S",
    "T%H:%M:%SZ",
    *(
        mark + clock + zone
        for zone in (_WITH_COLON, "%z")
        for mark in " T"
        for clock in ("%H:%M:%S", "%H:%M")
    ),
    " %I:%M %p",
    " %I:%M:%S %p",
)


def _parsed(values: "Series", form: str) -> "Series":
    import pandas

    if form == NATIVE or values.dtype.kind == "M":
        return pandas.to_datetime(values, utc=True, errors="coerce").dt.tz_localize(None)
    if values.dtype.kind in "iuf":
        values = values.astype("Float64").round().astype("Int64")
    text = values.astype("string").str.strip()
    has_colon = text.str.contains(r":[0-9]{2}$", na=False).all()
    if form.endswith(_WITH_COLON) and not has_colon and text.notna().all():
        return pandas.Series(pandas.NaT, values.index)
    spelling = form.removeprefix(_UNPADDED).replace(_WITH_COLON, "%z")
    return pandas.to_datetime(text, format=spelling, errors="coerce", utc=True).dt.tz_localize(None)


def to_days(values: "Series", form: str) -> Array:
    if form in TIME_FORMATS:
        return times_to_days(values, form)
    stamps = _parsed(values, form).to_numpy("datetime64[ms]")
    return (stamps - np.datetime64(0, "ms")) / np.timedelta64(1, "D")


def from_days(days: Array, form: str, offsets: Sequence[Sequence[float]] = ()) -> list[Any]:
    """The cells for some days since 1970, with the `offsets` that `find_offsets` gave."""
    import pandas

    if form in TIME_FORMATS:
        return times_from_days(days, form)
    minutes = np.zeros(len(days), int)
    if offsets:
        starts, own = np.array(offsets).T
        minutes = own[(np.searchsorted(starts, days, "right") - 1).clip(0)].astype(int)
    seconds = (days * 86400).round().astype(np.int64) + 60 * minutes
    stamps = pandas.DatetimeIndex(seconds.astype("datetime64[s]"))
    if form == NATIVE:
        return list(stamps)
    spelling = form.removeprefix(_UNPADDED)
    spelled = list(stamps.strftime(spelling.removesuffix(_WITH_COLON).removesuffix("%z")))
    if form.startswith(_UNPADDED):
        spelled = [re.sub(r"(?<![0-9:])0(?=[1-9][^0-9:])", "", text) for text in spelled]
    if not offsets:
        return spelled
    colon = ":" * form.endswith(_WITH_COLON)
    zones = (f"{'-' if x < 0 else '+'}{abs(x) // 60:02}{colon}{abs(x) % 60:02}" for x in minutes)
    return [text + zone for text, zone in zip(spelled, zones, strict=True)]


def find_offsets(present: "Series", form: str) -> list[list[float]]:
    """The days on which a column's offset from UTC changes, each with the new one in minutes."""
    if not form.endswith(("%z", _WITH_COLON)):
        return []
    parts = present.astype("string").str.extract(r"([+-])([0-9]{2}):?([0-9]{2})\s*$").fillna("0")
    minutes = 60 * parts[1].to_numpy(int) + parts[2].to_numpy(int)
    minutes = np.where(parts[0] == "-", -minutes, minutes)
    days = to_days(present, form)
    order = days.argsort(kind="stable")
    days = days[order]
    minutes = minutes[order]
    changes = np.flatnonzero(np.diff(minutes, prepend=minutes[0] + 1))
    if len(changes) > MOST_OFFSETS:  # The rows come from many places, and no clock was changed.
        return [[float(days[0]), float(np.sort(minutes)[len(minutes) // 2])]]
    return np.column_stack([days[changes], minutes[changes]]).tolist()


def find_format(present: "Series", name: str) -> str | None:
    """The format in which all of a column's values are dates, if there is one."""
    first = present.iloc[0]
    if form := find_time_format(present):
        return form
    if present.dtype.kind == "M" or hasattr(first, "toordinal"):
        return NATIVE if _parsed(present, NATIVE).notna().all() else None
    if present.dtype.kind in "iuf":
        numbers = present.to_numpy(float)
        could_be = ((numbers >= 18000101) & (numbers <= 21001231) & (numbers % 1 == 0)).all()
        return COMPACT if could_be and _parsed(present, COMPACT).notna().all() else None
    if not (isinstance(first, str) and re.search("[0-9]{2}", first) and len(first) < 40):
        return None
    distinct = present.drop_duplicates()
    forms = [day + time for day in _DAYS for time in _TIMES if bool(time) == (":" in first)]
    fitting = [
        x
        for x in forms
        if _parsed(distinct[:3], x).notna().all() and _parsed(distinct, x).notna().all()
    ]
    if not fitting:
        return None
    if len(fitting) > 1 and not _parsed(distinct, fitting[0]).equals(_parsed(distinct, fitting[1])):
        message = f"Column '{name}': dates such as {first} are read with the day first."
        warnings.warn(f"{message} If that is wrong, write them as 2024-12-31.", AbpWarning, 1)
    bare = distinct.astype(str).str.contains(r"(?<![0-9:])[1-9](?![0-9:])").any()
    return _UNPADDED * bool(bare) + fitting[0]
