"""One column that determines others, as a code does its name."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abpkit.columns.column import KEPT, MOST_KEYS, Column
from abpkit.columns.rules.cells import Cells
from abpkit.columns.rules.equations import Equation
from abpkit.runtime.arrays import Array, row_slices

SEARCHED_ROWS = 5000
BEYOND_CHANCE = 14.0  # In nats, on top of what the search itself could have found.


@dataclass(frozen=True)
class Lookup:
    """A key that determines other columns. Its place is the first of the `places`.

    rows: for each key, from the commonest, the quantities at those places. None is unknown.
    """

    places: list[int]
    rows: list[list[float | None]]

    @cached_property
    def _table(self) -> Array:
        return np.array(self.rows, float).reshape(-1, len(self.places))

    def deduce(self, cells: Cells) -> None:
        key, *others = self.places
        keys = np.where(cells.is_open[key], np.nan, cells.values[key])
        for index, place in enumerate(others, start=1):
            rows = np.flatnonzero(cells.is_open[place] & ~np.isnan(keys))
            if len(rows):
                # New rows may show what a key stands for that the model never saw.
                is_shown = ~cells.is_open[place]
                known = np.append(self._table[:, 0], keys[is_shown])
                meant = np.append(self._table[:, index], cells.values[place][is_shown])
                cells.close(place, rows, _looked_up(keys[rows], known, meant))

    def choose(self, cells: Cells) -> None:
        key, *others = self.places
        rows = np.flatnonzero(cells.is_open[key] & ~np.isnan(cells.values[key]))
        for part in row_slices(len(rows), len(self._table), 2**22):
            cells.close(key, rows[part], self._likeliest_keys(cells, rows[part]))
        self.deduce(cells)
        # Where no row shows what a key stands for, its rows must still agree.
        keys = cells.values[key]
        for place in others:
            rows = np.flatnonzero(cells.is_open[place] & ~np.isnan(keys))
            guesses = cells.columns[place].nearest(cells.values[place][rows])
            cells.close(place, rows, _looked_up(keys[rows], keys[rows], guesses))

    def _likeliest_keys(self, cells: Cells, rows: Array) -> Array:
        """A key must suit what is known, should suit the words that are guessed, and is else the
        nearest to its own guess.
        """
        values, is_open = cells.table(self.places, rows)
        column = cells.columns[self.places[0]]
        distances = np.abs(values[:, :1] - self._table[:, 0])
        costs = distances.clip(0, 1) if column.is_of_words else distances / (1 + distances.max())
        for index, place in enumerate(self.places[1:], start=1):
            differs = np.abs(values[:, [index]] - self._table[:, index]) > 1e-9
            if_guessed = 2.0 * cells.columns[place].is_of_words
            costs = costs + differs * np.where(is_open[:, [index]], if_guessed, 1e3)
        return np.asarray(self._table[costs.argmin(1), 0])

    def spelled(self, names: list[str]) -> str:
        key, *others = (names[place] for place in self.places)
        return f"{key} determines {', '.join(others)}"


def _looked_up(wanted: Array, keys: Array, values: Array) -> Array:
    """The first value that each wanted key has, or NaN."""
    is_known = ~np.isnan(keys + values)
    distinct, firsts = np.unique(keys[is_known], return_index=True)
    places = np.searchsorted(distinct, wanted)
    found = np.append(values[is_known][firsts], np.nan)[places]
    return np.where(np.append(distinct, np.nan)[places] == wanted, found, np.nan)


def find_lookups(
    values: dict[int, Array], columns: dict[int, Column], equations: list[Equation]
) -> list[Lookup]:
    """The lookups among some columns' quantities, from the key that has the most values."""
    if len(values) < 2:
        return []
    places = list(values)
    sample = np.column_stack([own[:SEARCHED_ROWS] for own in values.values()])
    needed = BEYOND_CHANCE + 2 * math.log(len(places))
    pairs = [set(equation.places) for equation in equations if len(equation.places) == 2]
    determined: dict[int, list[int]] = {}
    keys = [place for place in places if _could_be_a_key(values[place], columns[place])]
    for key in sorted(keys, key=lambda place: -len(np.unique(values[place]))):
        offered = np.array(places)[_holds(values[key][:SEARCHED_ROWS], sample)].tolist()
        others = [
            place
            for place in offered
            if place != key
            and {key, place} not in pairs
            and _holds(values[key], values[place][:, None])[0]
            and _evidence(*_one_row_each([key, place], values, determined)) > needed
        ]
        twin = next((x for x in determined if x in others and key in determined[x]), None)
        if others:  # Of two keys that determine each other, the second need only give the first.
            determined[key] = others if twin is None else [twin]
    return [
        _lookup([key, *others], values)
        for key, others in determined.items()
        if any(np.isnan(values[n]).any() or columns[n].kind not in KEPT for n in others)
    ]


def _one_row_each(
    pair: list[int], values: dict[int, Array], determined: dict[int, list[int]]
) -> list[Array]:
    """Two columns that a third determines repeat with it, and that is no evidence of their own."""
    for key, others in determined.items():
        if set(pair) <= set(others):
            distinct = np.unique(values[key])
            return [_looked_up(distinct, values[key], values[place]) for place in pair]
    return [values[place] for place in pair]


def _could_be_a_key(values: Array, column: Column) -> bool:
    """Words, whole numbers or days that repeat. A measurement is no key, even if it does."""
    present = values[~np.isnan(values)]
    is_discrete = bool(column.levels) or bool((present % 1 == 0).all())
    return is_discrete and len(np.unique(present)) <= min(MOST_KEYS, len(present) / 2)


def _holds(keys: Array, values: Array) -> Array:
    """For each column of [rows, columns]: whether the rows of each key agree in it."""
    order = keys.argsort()[: np.isfinite(keys).sum()]
    if not len(order):
        return np.ones(values.shape[1], bool)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf))
    by_key = values[order]
    return np.asarray(~(np.fmax.reduceat(by_key, starts) > np.fmin.reduceat(by_key, starts)).any(0))


def _evidence(keys: Array, values: Array) -> float:
    """The evidence in nats that a key determines a column.

    By chance, a row repeats its key's value at most as often as the commonest value occurs.
    """
    is_checked = ~np.isnan(keys + values)
    if not is_checked.any():
        return 0.0
    counts = np.unique(values[is_checked], return_counts=True)[1]
    n_repeats = is_checked.sum() - len(np.unique(keys[is_checked]))
    return float(-n_repeats * np.log(counts.max() / counts.sum()))


def _lookup(places: list[int], values: dict[int, Array]) -> Lookup:
    keys = values[places[0]]
    distinct, counts = np.unique(keys[~np.isnan(keys)], return_counts=True)
    distinct = distinct[np.argsort(-counts, kind="stable")]
    table = np.column_stack([_looked_up(distinct, keys, values[place]) for place in places])
    return Lookup(places, [[None if math.isnan(x) else x for x in row] for row in table.tolist()])
