"""Limits of detection: cells such as <0.5, which say only on which side of a number a value is."""

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.

from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import Series

_CELL = re.compile(r"\s*(?P<side>[<≤>≥]?)=?\s*(?P<number>[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*")
_SIDES = {"": 0, "<": -1, "≤": -1, ">": 1, "≥": 1}


class Readings(NamedTuple):
    """The cells of a column that has limits of detection.

    numbers: values or limits, and NaN for any other cell. sides: -1 for <, 1 for >, else 0.
    """

    numbers: Array
    sides: Array


def _read(cell: Any) -> tuple[float, int]:
    match = None if isinstance(cell, bool) else _CELL.fullmatch(str(cell))
    if match is None:
        return np.nan, 0
    return float(match["number"].replace(",", ".")), _SIDES[match["side"]]


def readings_of(cells: "Series") -> Readings:
    import pandas

    codes, distinct = pandas.factorize(cells)
    numbers, sides = np.array([*map(_read, distinct), (np.nan, 0)])[codes].T
    return Readings(numbers, sides)


def has_limits(present: "Series") -> bool:
    """Whether all are numbers or limits. With few numbers they are classes, such as 1, 2 and >2."""
    if np.isnan(_read(present.iloc[0])[0]):
        return False
    numbers, sides = readings_of(present)
    is_measured = len(np.unique(numbers[sides == 0])) > 4
    return bool(is_measured and sides.any() and np.isfinite(numbers).all())


def decimal_mark(present: "Series") -> str:
    """The decimal mark of cells that are all text. A workbook's numbers have none."""
    if not all(isinstance(cell, str) for cell in present):
        return ""
    return "," if any("," in cell for cell in present) else "."


def fit_normal(values: Array, sides: Array) -> tuple[float, float]:
    """The likeliest mean and standard deviation, where some values are only limits."""
    centre = values.mean()
    scale = values.std()
    exact, below, above = ((values[sides == side] - centre) / scale for side in (0, -1, 1))
    mean, deviation = scipy.stats.norm.fit(scipy.stats.CensoredData(exact, left=below, right=above))
    return float(centre + scale * mean), float(scale * deviation)


def mean_beyond(limits: Array, sides: Array) -> Array:
    """E[z | z is on that side of the limit], for a standard normal z: the inverse Mills ratio."""
    log_density = -(limits**2 + np.log(2 * np.pi)) / 2
    return np.asarray(sides * np.exp(log_density - scipy.special.log_ndtr(-sides * limits)))
