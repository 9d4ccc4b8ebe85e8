"""Find the series of maps in a data set: its time, and the axes of its maps."""

import re
from collections.abc import Hashable, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np

from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, Variable

EPOCH = "days since 1970-01-01"
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
SOLAR_YEAR = 365.2425
_TIME_NAMES = ("time", "date", "dates", "t", "day", "month", "year")
_LEVEL_NAMES = re.compile(
    r"z|zlev|zax.*|.*(depth|lev(el)?|height|alt(itude)?|layer|band|member)\w?"
)


def inventory(dataset: "Dataset") -> str:
    """What a data set holds, for a message."""
    listed = [f"{name}({', '.join(map(str, x.dims))})" for name, x in dataset.data_vars.items()]
    return f"It has {', '.join(listed[:8]) or 'no variables'}{', …' * (len(listed) > 8)}."


def is_dated(variable: "DataArray | Variable") -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.values.flat[0], "calendar")
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units"))


def time_of(dataset: "Dataset") -> "DataArray":
    """The coordinate that tells the time: an axis, or one date. Without any, it has no name."""
    import xarray

    def merit(name: Hashable) -> tuple[int, ...]:
        is_named = str(name).lower() in _TIME_NAMES
        variable = dataset.variables.get(name)
        if variable is None:
            return is_named, dataset.sizes[name] > 1, True
        is_named |= variable.attrs.get("axis") == "T"
        is_named |= variable.attrs.get("standard_name") == "time"
        return is_named + is_dated(variable), variable.size > 1, name in dataset.dims

    names = [*dataset.dims, *(name for name, x in dataset.variables.items() if x.ndim <= 1)]
    if not names or not merit(best := max(names, key=merit))[0]:
        return xarray.DataArray(0.0)
    time = dataset[best]
    users = [x for x in dataset.variables.values() if x.ndim > 2 and set(time.dims) <= set(x.dims)]
    return time.squeeze() if time.size == 1 and not users else time


def no_time_error(dataset: "Dataset") -> AbpError:
    return AbpError(f"it has no time axis. {inventory(dataset)} Name that axis 'time'.")


def days_of(time: "DataArray") -> tuple[Array, float | None]:
    """The dates in days since 1970, and the length of a year. Plain numbers have no year."""
    days, year = _days_of(time)
    if not np.isfinite(days).all():
        raise AbpError(f"some of its '{time.name}' is missing. Drop those dates.")
    return days, year


def _days_of(time: "DataArray") -> tuple[Array, float | None]:
    import cftime

    values = np.atleast_1d(time.values)
    calendar = str(time.attrs.get("calendar", "standard")).lower()
    calendar = "standard" if calendar in ("utc", "tai") else calendar  # Leap seconds aside.
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"), SOLAR_YEAR
    if values.dtype.kind in "iuf":
        if re.search(r"since\s+0+-", str(time.attrs.get("units"))) and calendar == "standard":
            calendar = "proleptic_gregorian"  # Climatologies use a year 0, which only it has.
        units = str(time.attrs.get("units"))
        if found := re.match(
            r"\s*(month|year)s?(?=\s+since)", units
        ):  # CF takes their mean length.
            values = (
                values * _DAYS_A_YEAR.get(calendar, SOLAR_YEAR) / (12 if found[1] == "month" else 1)
            )
            units = "days" + units[found.end() :]
        try:
            values = cftime.num2date(values, units, calendar)
        except (ValueError, OverflowError):
            return values.astype(float), None
    if not hasattr(values[0], "calendar"):
        return np.arange(len(values), dtype=float), None
    calendar = values[0].calendar
    days = np.ma.filled(cftime.date2num(values, EPOCH, calendar).astype(float), np.nan)
    return days, _DAYS_A_YEAR.get(calendar, SOLAR_YEAR)


def other_axes(variable: "DataArray", time: "DataArray") -> list[Hashable]:
    return [axis for axis, size in variable.sizes.items() if size > 1 and axis not in time.dims]


def role_of(dataset: "Dataset", axis: Hashable) -> str:
    """One of "longitude", "latitude", "horizontal" and "level", or "" if nothing tells."""
    attributes = dataset.variables[axis].attrs if axis in dataset.variables else {}
    name = str(axis).lower()
    units = str(attributes.get("units", "")).lower()
    letter = str(attributes.get("axis", "")).upper()
    for role, direction in (("longitude", "e(ast)?"), ("latitude", "n(orth)?")):
        is_named = name in (role, role[:3]) or str(attributes.get("standard_name")) == role
        if is_named or re.fullmatch(f"degrees?_?{direction}", units):
            return role
    if letter in ("X", "Y") or name in ("x", "y"):
        return "horizontal"
    is_level = letter == "Z" or "positive" in attributes or _LEVEL_NAMES.fullmatch(name)
    return "level" if is_level else ""


def map_axes(dataset: "Dataset", offered: Sequence[Hashable], count: int) -> list[Hashable]:
    """The axes of a variable's maps, in their order. The others are its levels."""

    def merit(axis: Hashable) -> tuple[int, int]:
        return {"level": 0, "": 1}.get(role_of(dataset, axis), 2), dataset.sizes[axis]

    chosen = sorted(offered, key=merit)[len(offered) - count :]
    return [axis for axis in offered if axis in chosen]


def loaded(variable: "Variable") -> "Variable":
    return variable.compute(scheduler="synchronous")


def history_with(dataset: "Dataset", names: Sequence[str]) -> str:
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} abpkit filled {', '.join(names)}"
    return "\n".join(filter(None, [str(dataset.attrs.get("history", "")), line]))
