"""The cells that rules act on."""

from dataclasses import dataclass

import numpy as np

from abpkit.columns.column import Column
from abpkit.runtime.arrays import Array


@dataclass
class Cells:
    """The cells of the columns that rules name, as those are being filled.

    By each column's place. values: quantities, which are NaN where not even a guess is known.
    is_open: the value is a guess, and may change. n_set: counts those that have been closed.
    """

    columns: list[Column]
    values: dict[int, Array]
    is_open: dict[int, Array]
    n_set: int = 0

    def table(self, places: list[int], rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The [rows, places] values of some columns, and which of them are open."""
        values = np.column_stack([self.values[place][rows] for place in places])
        return values, np.column_stack([self.is_open[place][rows] for place in places])

    def close(self, place: int, rows: Array, values: Array | float) -> None:
        """Settle the cells of some numbered rows. One whose value is not finite stays open."""
        values = np.broadcast_to(values, rows.shape)
        is_finite = np.isfinite(values)
        self.values[place][rows[is_finite]] = values[is_finite]
        self.is_open[place][rows[is_finite]] = False
        self.n_set += int(is_finite.sum())
