"""One column of a table: between its cells and the numbers that the model sees."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.kinds.tables import dates
from abpkit.media.arrays import Array
from abpkit.media.formats import Facts
from abpkit.media.names import key_of

if TYPE_CHECKING:
    from pandas import Series

WORDS = ("yes/no", "category")
KEPT = ("identifier", "text")
KINDS = ("real", "skewed", "heaped", "count", "ordered", "date", *WORDS, *KEPT)


@dataclass(frozen=True)
class Column:
    """A cell's quantity is its number, its days since 1970, or its place among the `levels`.

    numeric: its cells are numbers. low, high, deviation: of the quantities.
    step: their resolution. values: the only ones that occur, if they are few.
    shift: if it is given, the model sees log(quantity + shift). centre, scale: of what it sees.
    offsets: for times that spell theirs from UTC, each day on which it changes, and its minutes.
    """

    name: str
    kind: str
    numeric: bool
    levels: list[Any] = field(default_factory=list)
    date_format: str = ""
    low: float = 0.0
    high: float = 0.0
    deviation: float = 1.0
    step: float = 0.0
    values: list[float] = field(default_factory=list)
    shift: float | None = None
    centre: float = 0.0
    scale: float = 1.0
    offsets: list[list[float]] = field(default_factory=list)

    def quantities(self, cells: "Series") -> Array:
        """NaN in the gaps, and wherever a cell is nothing that this column knows."""
        import pandas

        if self.levels:
            codes, distinct = pandas.factorize(cells)
            places = {key_of(level): place for place, level in enumerate(self.levels)}
            return np.array([*(places.get(key_of(x), np.nan) for x in distinct.tolist()), np.nan])[
                codes
            ]
        if self.date_format:
            return dates.to_days(cells, self.date_format)
        return pandas.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)

    def encode(self, quantities: Array) -> Array:
        if self.shift is not None:
            quantities = np.log(np.maximum(quantities + self.shift, (self.low + self.shift) / 10))
        return (quantities - self.centre) / self.scale

    def decode(self, seen: Array) -> Array:
        """The nearest quantities that the column could hold."""
        plain = self.centre + self.scale * seen.astype(float)
        plain = plain if self.shift is None else np.exp(plain) - self.shift
        if self.values:
            return np.array(self.values)[np.abs(plain[:, None] - self.values).argmin(1)]
        if self.step:
            plain = (plain / self.step).round() / (1 / self.step)
        return plain.clip(self.low, self.high)

    def cells(self, quantities: Array) -> Any:
        if self.levels:
            return np.array(self.levels, object)[quantities.astype(int)]
        if not self.date_format:
            return quantities
        spelled = dates.from_days(quantities, self.date_format, self.offsets)
        return np.array(spelled, float if self.numeric else object)


def columns_of(facts: Facts) -> list[Column]:
    return [Column(**column) for column in facts["types"]]


def learned(facts: Facts) -> list[Column]:
    return [column for column in columns_of(facts) if column.kind not in KEPT]
