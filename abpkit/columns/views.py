"""A table as it is modelled, where that is not as DATA lays it out, and the way back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame

FINEST_DECIMALS = 6  # A series with more is not rounded.


@dataclass(frozen=True)
class Scales:
    """For each row of a view, DATA's value is centre + unit · the view's.

    It has so many `decimals`, and is at least its floor.
    """

    centres: Array
    units: Array
    decimals: Array
    floors: Array

    def restored(self, rows: Array, values: Array) -> Array:
        own = np.maximum(self.centres[rows] + self.units[rows] * values, self.floors[rows])
        factors = 10.0 ** self.decimals[rows]
        rounded = (own * factors).round() / factors + 0.0
        return np.where(self.decimals[rows] > FINEST_DECIMALS, own, rounded)


@dataclass(frozen=True)
class View:
    """Each cell of a `frame` is DATA's in one of its `rows` and at one of its `places`.

    Both are shaped like the frame. A row is -1 where DATA has no such cell.
    scales: for those columns whose values are not in DATA's units.
    """

    frame: "DataFrame"
    rows: Array
    places: Array
    scales: Mapping[int, Scales] = field(default_factory=dict)

    @classmethod
    def of_rows(cls, frame: "DataFrame", rows: Array) -> Self:
        """Some rows of a frame."""
        shape = len(rows), frame.shape[1]
        places = np.broadcast_to(np.arange(frame.shape[1]), shape)
        return cls(frame.iloc[rows], np.broadcast_to(rows[:, None], shape), places)

    def of_these(self, rows: Array) -> Self:
        """A view that was made of some `rows` of DATA, as one of all of it."""
        return replace(self, rows=np.where(self.rows >= 0, rows[self.rows], -1))

    @property
    def is_absent(self) -> Array:
        return np.asarray(self.rows < 0)

    def marks(self, marked: Array) -> Array:
        """Whether each cell is one that is `marked` among DATA's."""
        return np.asarray(marked[self.rows, self.places] & ~self.is_absent)

    def restored(self, place: int, rows: Array, values: Array) -> Array:
        """The values of some numbered rows of one column, in DATA's units."""
        return self.scales[place].restored(rows, values) if place in self.scales else values

    def restored_spreads(self, place: int, rows: Array, spreads: Array) -> Array:
        return spreads * self.scales[place].units[rows] if place in self.scales else spreads

    def in_data(self, place: int, rows: Array, values: Array) -> Iterator[tuple[int, Array, Array]]:
        """For some numbered rows of one column: each place in DATA, its rows and their values."""
        own_rows = self.rows[rows, place]
        own_places = self.places[rows, place]
        for target in np.unique(own_places[own_rows >= 0]).tolist():
            chosen = np.flatnonzero((own_places == target) & (own_rows >= 0))
            chosen = chosen[own_rows[chosen].argsort()]
            yield target, own_rows[chosen], values[chosen]
