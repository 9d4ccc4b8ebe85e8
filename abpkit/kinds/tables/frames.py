"""Mark the gaps of a data frame, and put fills into it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.media.arrays import Array
from abpkit.media.names import key_of

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def without_marker(frame: "DataFrame", missing: float | None) -> "DataFrame":
    """With gaps also wherever a number marks one."""
    if missing is None:
        return frame
    marked = frame.copy()
    for place in range(frame.shape[1]):
        if (cells := frame.iloc[:, place]).dtype.kind in "iufO":
            marked.isetitem(
                place, cells.mask(cells.isin([missing, np.float32(missing), f"{missing:g}"]))
            )
    return marked


def with_fills(cells: "Series", gaps: Array, fills: Any) -> "Series":
    """A copy, which keeps its type wherever that can hold the fills."""
    import pandas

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
    elif new.dtype.kind == "M" and type(next(iter(cells.dropna()), None)).__name__ == "date":
        new = new.dt.date
    filled = cells.array.copy()
    filled[gaps] = new.astype(cells.dtype).array
    return pandas.Series(filled, cells.index, cells.dtype, cells.name)
