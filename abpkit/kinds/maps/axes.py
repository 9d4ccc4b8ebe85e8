"""Find the series of maps in a data set: its time axis, its dates and its variables."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from abpkit.media.arrays import Array
from abpkit.runtime.errors import AbpError, unknown_name

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_EPOCH = "days since 1970-01-01"
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_SOLAR_YEAR = 365.2425
_TIME_NAMES = ("time", "date", "dates", "t", "day", "month", "year")


def inventory(dataset: "Dataset") -> str:
    """What a data set holds, for a message."""
    listed = [f"{name}({', '.join(map(str, x.dims))})" for name, x in dataset.data_vars.items()]
    return f"It has {', '.join(listed[:8]) or 'no variables'}{', …' * (len(listed) > 8)}."


def _is_dated(variable: "DataArray") -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable.values.flat[0], "calendar")
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units"))


def time_of(dataset: "Dataset") -> "DataArray":
    """The coordinate that tells the time: an axis, or a single date."""

    def merit(name: Hashable) -> tuple[int, ...]:
        variable = dataset[name]
        named = str(name).lower() in _TIME_NAMES or variable.attrs.get("axis") == "T"
        named |= variable.attrs.get("standard_name") == "time"
        return named + _is_dated(variable), variable.size > 1, name in dataset.dims

    names = [name for name in (*dataset.dims, *dataset.variables) if dataset[name].ndim <= 1]
    if not names or not merit(best := max(names, key=merit))[0]:
        raise AbpError(f"it has no time axis. {inventory(dataset)} Name that axis 'time'.")
    return dataset[best]


def days_of(time: "DataArray") -> tuple[Array, float | None]:
    """Each date in days since 1970, and the length of a year. Plain numbers have no year."""
    import cftime

    values = np.atleast_1d(time.values)
    calendar = str(time.attrs.get("calendar", "standard"))
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"), _SOLAR_YEAR
    if values.dtype.kind in "iuf":
        try:
            values = cftime.num2date(values, str(time.attrs.get("units")), calendar.lower())
        except (ValueError, OverflowError):  # Such as months, which have no fixed length.
            return values.astype(float), None
    if not hasattr(values[0], "calendar"):
        return np.arange(len(values), dtype=float), None
    calendar = values[0].calendar
    days = np.ma.filled(cftime.date2num(values, _EPOCH, calendar).astype(float), np.nan)
    return days, _DAYS_A_YEAR.get(calendar, _SOLAR_YEAR)


def map_axes(variable: "DataArray", time: "DataArray") -> list[Hashable]:
    return [axis for axis, size in variable.sizes.items() if size > 1 and axis not in time.dims]


def _over_time(dataset: "Dataset", time: "DataArray") -> dict[str, "DataArray"]:
    return {
        str(name): variable
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "iuf" and set(time.dims) <= set(variable.dims)
    }


def measured_variables(dataset: "Dataset", time: "DataArray") -> list[str]:
    """Those over time that are not flags, bounds or others' aids."""
    series = _over_time(dataset, time)
    flags = {name for name, x in series.items() if {"flag_values", "flag_masks"} & x.attrs.keys()}
    aids = {
        name
        for variable in dataset.variables.values()
        for attribute in ("ancillary_variables", "bounds", "climatology")
        for name in str(variable.attrs.get(attribute, "")).split()
    }
    others = [name for name in series if name not in aids and name != time.name]
    return [name for name in others if name not in flags] or others


def choose_variables(
    dataset: "Dataset", time: "DataArray", wanted: Sequence[str], n_axes: int
) -> list[str]:
    """Those that were asked for, or else the only series that there is with so many other axes."""
    series = {
        name: variable
        for name, variable in _over_time(dataset, time).items()
        if len(map_axes(variable, time)) == n_axes
    }
    if not series:
        raise AbpError(
            f"it has no variable over time and two other axes. {inventory(dataset)} "
            "Select one level of any further axis."
        )
    if unknown := [name for name in wanted if name not in series]:
        raise unknown_name("--variable", unknown[0], series)
    if len({frozenset(map_axes(series[name], time)) for name in wanted}) > 1:
        raise AbpError(f"{' and '.join(wanted)} lie on different grids. Fill each alone.")
    measured = [name for name in measured_variables(dataset, time) if name in series]
    found = list(dict.fromkeys(wanted)) or measured or list(series)
    if not wanted and len(found) != 1:
        raise AbpError(f"it has the series {', '.join(series)}. Choose with --variable NAME.")
    if bits := [name for name in found if "flag_masks" in series[name].attrs]:
        raise AbpError(f"'{bits[0]}' holds bits of flags, which cannot be filled. Choose another.")
    return found
