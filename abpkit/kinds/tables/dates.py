"""Dates as a column spells them, and as days since 1970."""

import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.media.arrays import Array
from abpkit.runtime.errors import AbpWarning

if TYPE_CHECKING:
    from pandas import Series

NATIVE = "native"
COMPACT = "%Y%m%d"
_UNPADDED = "!"  # Before a format: days and months have no leading zero.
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
    return pandas.to_datetime(text, format=form.removeprefix(_UNPADDED), errors="coerce")


def to_days(values: "Series", form: str) -> Array:
    stamps = _parsed(values, form).to_numpy("datetime64[ms]")
    return (stamps - np.datetime64(0, "ms")) / np.timedelta64(1, "D")


def from_days(days: Array, form: str) -> list[Any]:
    import pandas

    stamps = pandas.to_datetime((days * 86400).round(), unit="s")
    if form == NATIVE:
        return list(stamps)
    spelled = stamps.strftime(form.removeprefix(_UNPADDED))
    if form.startswith(_UNPADDED):
        return [re.sub(r"(?<![0-9:])0(?=[1-9][^0-9:])", "", text) for text in spelled]
    return list(spelled)


def find_format(present: "Series", name: str) -> str | None:
    """That in which all of a column's values are dates, if there is one."""
    first = present.iloc[0]
    if present.dtype.kind == "M" or hasattr(first, "toordinal"):
        return NATIVE if _parsed(present, NATIVE).notna().all() else None
    if present.dtype.kind in "iuf":
        could_be = present.between(18000101, 21001231).all() and (present % 1 == 0).all()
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
