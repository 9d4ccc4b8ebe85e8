"""Tell which values a column of numbers can take: its bounds, and whether it only rises."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from abpkit.columns.column import Column
from abpkit.columns.column_types import describe_column
from abpkit.plan.chronology import Chronology
from abpkit.plan.quantities import BOUNDED, POSITIVE, REAL, TOTAL, Bounds, is_a_total
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, quietly

if TYPE_CHECKING:
    from pandas import Series

MEASURED = ("real", "skewed", "heaped", "count", TOTAL)
REACH, SHORT_REACH = 10.0, 0.05  # In ranges.
RECENT = 0.03  # Of a log. A record so near to its start or its end shows a trend.


def bounded(
    column: Column,
    cells: "Series",
    chosen: str | None,
    ends: tuple[float, float] | None,
    chronology: Chronology | None,
) -> Column:
    """A column with its bounds. The user may have `chosen` its type, and given its `ends`.

    A table's rows are a sample, so their range holds. A log's levels wander, so they may leave it.
    """
    if column.kind not in MEASURED or column.limits:
        return column
    if chosen == TOTAL and chronology is None:
        raise AbpError(f"--type '{column.name}={TOTAL}': the rows have no order. Give --time.")
    values = column.quantities(cells)
    if chronology and not (chosen or column.values) and is_a_total(values, chronology.histories):
        with quietly():
            column = describe_column(column.name, cells, TOTAL)
    bounds = _chosen_bounds(column, chosen, values[np.isfinite(values)])
    if ends:
        least, most = (end if math.isfinite(end) else None for end in ends)
        bounds = Bounds(
            bounds.least if least is None else least, bounds.most if most is None else most
        )
    reach = _reach(column, values[chronology.order]) if chronology and not column.values else 0.0
    return replace(column, bounds=bounds, reach=reach)


def _reach(column: Column, values: Array) -> float:
    """A logarithm's draws run wild, so they pass its record by much only if it has a trend."""
    place = np.argmax(values[np.isfinite(values)]) / np.isfinite(values).sum()
    has_a_trend = min(place, 1 - place) < RECENT and column.kind != "heaped"
    return REACH if column.shift is None or has_a_trend else SHORT_REACH


def _chosen_bounds(column: Column, chosen: str | None, values: Array) -> Bounds:
    if chosen == POSITIVE and column.low < 0:
        raise AbpError(
            f"--type {column.name}={POSITIVE}: it holds {column.low:g}. "
            f"Give --range {column.name}=0: instead."
        )
    if chosen == BOUNDED:
        return Bounds(column.low, column.high)
    if chosen in (REAL, POSITIVE):
        return Bounds(0.0 if chosen == POSITIVE else None)
    return Bounds(min(column.low, 0.0)) if column.kind == TOTAL else Bounds.of(values)


def without_slips(column: Column, filled: Array, is_fill: Array, chronology: Chronology) -> Array:
    """A total's quantities, where no fill passes a reading by the rounding of 32-bit floats."""
    slack = 1e-5 * (column.high - column.low) + column.step
    filled = filled.copy()
    for rows in chronology.histories:
        for sign in (1, -1):
            own = rows[::sign]
            last = np.maximum.accumulate(np.where(is_fill[own], 0, np.arange(len(own))))
            readings = filled[own[last]]
            excess = sign * (readings - filled[own])
            filled[own] = np.where((excess > 0) & (excess <= slack), readings, filled[own])
    return filled
