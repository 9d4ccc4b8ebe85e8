"""The columns that `--flags` and `--intervals` add to a table."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from abpkit.plan.states import State
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame

Added = tuple[int, str, Array]  # The place of the column that it tells of, its suffix, its cells.
STATES = np.array(["observed", "suspect", "left", "left", "inapplicable", "filled"], object)


def flags(changed: Array, states: Array) -> Iterator[Added]:
    """NAME_filled for each column that has fills, and NAME_state where those two are not all."""
    for place in range(changed.shape[1]):
        is_filled = changed[:, place]
        if is_filled.any():
            yield place, "filled", is_filled.astype(np.int8)
        own = states[:, place]
        if (own[~is_filled] != State.OBSERVED).any() and (own == State.OBSERVED).any():
            yield place, "state", STATES[np.where(is_filled, -1, own)]


def half_width(percent: float) -> float:
    """That of a normal interval, in standard deviations."""
    return NormalDist().inv_cdf(0.5 + percent / 200)


def intervals(frame: "DataFrame", changed: Array, ends: Mapping[int, Array]) -> Iterator[Added]:
    """NAME_low and NAME_high for each column of numbers that has fills. Elsewhere they are empty.

    ends: [2, rows] for each such column, with NaN where a fill is certain.
    """
    for place, (low, high) in ends.items():
        is_filled = changed[:, place]
        if not is_filled.any():
            continue
        fills = frame.iloc[:, place].to_numpy(float, na_value=np.nan)
        wraps = low > high  # Only an angle's can.
        yield place, "low", np.where(is_filled, np.where(wraps, low, np.fmin(low, fills)), np.nan)
        yield (
            place,
            "high",
            np.where(is_filled, np.where(wraps, high, np.fmax(high, fills)), np.nan),
        )


def appended(
    frame: "DataFrame", changed: Array, added: Sequence[Added]
) -> tuple["DataFrame", Array]:
    """The frame with more columns, and which of its cells are new. No name is used twice."""
    import pandas

    if not added:
        return frame, changed
    taken = set(map(str, frame.columns))
    columns = {}
    for place, suffix, cells in sorted(added, key=lambda one: one[0]):
        name = f"{str(frame.columns[place]).strip() or place + 1}_{suffix}"
        while name in taken:
            name += "_"
        taken.add(name)
        columns[name] = cells
    whole = pandas.concat([frame, pandas.DataFrame(columns, frame.index)], axis=1)
    return whole, np.column_stack([changed, np.ones((len(frame), len(columns)), bool)])
