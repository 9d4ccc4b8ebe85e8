"""Mark the gaps of a data frame, and put fills into it."""

import ast
import datetime
import re
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.media.markers import Markers
from abpkit.media.names import key_of
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame, Series


_BYTES = re.compile(r"""b('([^'\\]|\\.)*'|"([^"\\]|\\.)*")""")


def columns_of(frame: "DataFrame") -> list["Series"]:
    """By place, as names may repeat. Asking pandas for each one afresh is slow in a wide table."""
    return [cells for _, cells in frame.items()]


def as_numbers(cells: "Series") -> Array:
    """NaN wherever a cell is no number."""
    import pandas

    if cells.dtype == np.float64:
        return np.asarray(cells.to_numpy())
    return np.asarray(pandas.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan))


def dense(frame: "DataFrame") -> "DataFrame":
    """A copy, in which no column is sparse."""
    copy = frame.copy()
    for place, kind in enumerate(frame.dtypes):
        if hasattr(kind, "fill_value"):
            copy.isetitem(place, frame.iloc[:, place].sparse.to_dense())
    return copy


def as_sparse_as(given: "DataFrame", filled: "DataFrame") -> "DataFrame":
    """The filled frame, with each column sparse again that was so."""
    for place, kind in enumerate(given.dtypes):
        if hasattr(kind, "fill_value"):
            filled.isetitem(place, filled.iloc[:, place].astype(kind))
    return filled


def without_marker(frame: "DataFrame", markers: Markers) -> "DataFrame":
    """The frame with gaps also wherever a number or a word marks one."""
    if not markers:
        return frame
    numbers = [*markers.numbers, *map(np.float32, markers.numbers)]
    words = markers.words | {f"{number:g}" for number in markers.numbers}
    marked = frame.copy()
    for place in range(frame.shape[1]):
        cells = frame.iloc[:, place]
        if cells.dtype.kind in "iuf":
            marked.isetitem(place, cells.mask(cells.isin(numbers)))
        elif cells.dtype.kind in "OUT":
            is_word = cells.astype("string").str.strip().str.lower().isin(words)
            marked.isetitem(place, cells.mask(cells.isin(numbers) | is_word))
    return marked


def with_fills(cells: "Series", gaps: Array, fills: Any) -> "Series":
    """A copy, which keeps its type wherever that can hold the fills."""
    import pandas

    if cells.dtype == np.float64 and getattr(fills, "dtype", None) == np.float64:
        numbers = cells.to_numpy(copy=True)
        numbers[gaps] = fills
        return pandas.Series(numbers, cells.index, name=cells.name, copy=False)
    new = pandas.Series(fills).infer_objects()
    if hasattr(cells.dtype, "categories"):
        known = {key_of(level): level for level in cells.cat.categories}
        new = new.map(lambda value: known.get(key_of(value), value))
        cells = cells.cat.add_categories([x for x in new.unique() if key_of(x) not in known])
    elif zone := getattr(cells.dtype, "tz", None):
        new = new.dt.tz_localize("UTC").dt.tz_convert(zone)
    elif cells.dtype.kind in "iu":
        new = new.round()
    elif cells.dtype.kind == "f" and new.dtype.kind not in "iuf":
        cells = cells.astype(object)  # As an empty column of words is made.
    elif cells.dtype.kind in "OS":
        new = pandas.Series(_like(cells[~gaps].dropna().tolist(), new.tolist()), dtype=object)
    filled = cells.array.copy()
    filled[gaps] = new.astype(cells.dtype).array
    return pandas.Series(filled, cells.index, cells.dtype, cells.name)


def _like(present: list[Any], fills: list[Any]) -> list[Any]:
    """Fills as the kind of object that a column holds. A model knows only numbers and text."""
    first = next(iter(present), "")
    if isinstance(first, Decimal):
        places = max(-min(cell.as_tuple().exponent for cell in present), 0)
        return [Decimal(f"{float(fill):.{places}f}") for fill in fills]
    if isinstance(first, datetime.date) and isinstance(fills[0], datetime.datetime):
        if not isinstance(first, datetime.datetime):
            return [fill.date() for fill in fills]
        if first.tzinfo:
            return [fill.tz_localize("UTC").tz_convert(first.tzinfo) for fill in fills]
    objects = {str(cell): cell for cell in present if not isinstance(cell, str)}
    if isinstance(first, bytes):  # Also a level that these rows lack.
        objects |= {
            fill: ast.literal_eval(fill) for fill in set(fills) if _BYTES.fullmatch(str(fill))
        }
    return [objects.get(fill, fill) if isinstance(fill, str) else fill for fill in fills]
