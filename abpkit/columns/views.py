"""A table as it is modelled, where that is not as DATA lays it out, and the way back."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class View:
    """Each cell of a `frame` is DATA's in one of its `rows` and at one of its `places`.

    Both are shaped like the frame. A row is -1 where DATA has no such cell.
    """

    frame: "DataFrame"
    rows: Array
    places: Array

    @property
    def is_absent(self) -> Array:
        return np.asarray(self.rows < 0)

    def in_data(self, place: int, rows: Array, values: Array) -> Iterator[tuple[int, Array, Array]]:
        """For some numbered rows of one column: each place in DATA, its rows and their values."""
        own_rows = self.rows[rows, place]
        own_places = self.places[rows, place]
        for target in np.unique(own_places[own_rows >= 0]).tolist():
            chosen = np.flatnonzero((own_places == target) & (own_rows >= 0))
            chosen = chosen[own_rows[chosen].argsort()]
            yield target, own_rows[chosen], values[chosen]
