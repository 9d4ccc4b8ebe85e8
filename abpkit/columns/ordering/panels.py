"""A wide panel, whose columns are years, dates or months: give each cell a row of its own."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from abpkit.columns.ordering import parts, spellings
from abpkit.columns.ordering.forms import MONTHS
from abpkit.columns.ordering.series import columns_of_frame
from abpkit.columns.views import FINEST_DECIMALS, Scales, View
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame

TIME, SERIES, VALUE = "(the columns)", "(the rows)", "value"
FEWEST_TIMES = 5
_YEAR = re.compile(r"(?:[XYF]|YR|year_?)?((?:1[5-9]|20|21)[0-9]{2})(?:\.0| \[\w+\])?", re.I)
_MONTH = re.compile(rf"({MONTHS})(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?", re.I)


def melted(frame: "DataFrame") -> View | None:
    """A view with the columns TIME, SERIES and VALUE, if the frame is a wide panel."""
    import pandas

    names = [str(name).strip() for name in frame.columns]
    is_number = [kind.kind in "iuf" for kind in frame.dtypes] | frame.isna().all().to_numpy()
    numbers = np.flatnonzero(is_number).tolist()
    if len(numbers) < FEWEST_TIMES:
        return None
    found = _months(frame, names, numbers) or _dates(frame, names, numbers)
    if found is None:
        return None
    places, times, series = found
    values = frame.iloc[:, places].to_numpy(float, na_value=np.nan)
    # Nothing tells of a series, or of a column, that has no value at all.
    is_known = ~np.isnan(values)
    rows, columns = np.nonzero(np.isin(series, series[is_known.any(1)])[:, None] & is_known.any(0))
    if not len(rows):
        return None
    scales = _scales(values[rows, columns], np.unique(series[rows], return_inverse=True)[1])
    standardised = (values[rows, columns] - scales.centres) / scales.units
    table = {TIME: np.broadcast_to(times, values.shape)[rows, columns], SERIES: series[rows] + 1}
    view = pandas.DataFrame(table | {VALUE: standardised})
    absent = np.full(len(rows), -1)
    cells = (
        np.column_stack([absent, absent, rows]),
        np.column_stack([np.array(places)[columns]] * 3),
    )
    return View(view, *cells, {2: scales})


def _dates(
    frame: "DataFrame", names: Sequence[str], numbers: list[int]
) -> tuple[list[int], Array, Array] | None:
    """The places of the columns that are named by a time, those times, and each row's series."""
    import pandas

    years = {n: int(found[1]) for n in numbers if (found := _YEAR.fullmatch(names[n]))}
    times = np.array(list(years.values()), float)
    places = list(years)
    if len(years) < FEWEST_TIMES:
        labels = pandas.Series([names[place] for place in numbers])
        if not spellings.holds_dates(labels):
            return None
        seconds = spellings.read_dates(labels, None).seconds
        places = np.array(numbers)[np.isfinite(seconds)].tolist()
        times = seconds[np.isfinite(seconds)].astype("datetime64[s]")
    if len(np.unique(times)) < max(len(places), FEWEST_TIMES):
        return None
    return places, times, np.arange(len(frame))


def _months(
    frame: "DataFrame", names: Sequence[str], numbers: list[int]
) -> tuple[list[int], Array, Array] | None:
    """The same for twelve months beside a column of years. Its labels tell the series apart."""
    places = [place for place in numbers if _MONTH.fullmatch(names[place])]
    if [names[place][:3].lower() for place in places] != MONTHS.split("|"):
        return None
    others = columns_of_frame(frame.drop(columns=frame.columns[places]))
    year = next((x for x in others.values() if parts.holds_years(x)), None)
    if year is None:
        return None
    months = 12 * (year.to_numpy(int)[:, None] - 1970) + np.arange(12)
    labels = [cells.astype(str) for cells in others.values() if cells.dtype.kind not in "iuf"]
    labels = [cells for cells in labels if 2 * cells.nunique() <= len(frame)]
    series = year.groupby(labels).ngroup().to_numpy() if labels else np.zeros(len(frame), int)
    repeats = year.groupby([series, year]).cumcount().to_numpy()
    series = np.unique(series * len(frame) + repeats, return_inverse=True)[1]
    return places, months.astype("datetime64[M]").astype("datetime64[s]"), series


def _scales(values: Array, series: Array) -> Scales:
    """Each series' median and spread, since one may be a population and the next a rate."""
    import pandas

    groups = pandas.Series(values).groupby(series)
    low, centres, high = (groups.quantile(share).to_numpy() for share in (0.1, 0.5, 0.9))
    sizes = np.where(np.abs(centres) > 0, np.abs(centres), 1.0)
    varies = high > low
    usual = np.median(((high - low) / sizes)[varies]) if varies.any() else 1.0
    units = np.where(varies, high - low, usual * sizes)
    decimals = np.full(len(values), FINEST_DECIMALS + 1)
    for count in range(FINEST_DECIMALS, -1, -1):
        decimals[np.isnan(values) | np.isclose(values, values.round(count), 1e-12, 0)] = count
    return Scales(
        np.nan_to_num(centres)[series],
        units[series],
        pandas.Series(decimals).groupby(series).max().to_numpy()[series],
        np.where(groups.min() >= 0, 0, -np.inf)[series],
    )
