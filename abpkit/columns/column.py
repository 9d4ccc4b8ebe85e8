"""One column of a table: between its cells and the numbers that the model sees."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from abpkit.columns import dates, detection
from abpkit.columns.frames import as_numbers
from abpkit.columns.times import DURATION
from abpkit.media.names import key_of
from abpkit.plan.quantities import ANGLE, CENSORED, CLASS, OFTEN_ZERO, TOTAL, Bounds
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import Series

TICK_BOX = "tick box"  # Its second level is the blank.
WORDS = ("yes/no", "category", TICK_BOX)
KEPT = ("identifier", "text")
KINDS = ("real", "skewed", "heaped", "count", "ordered", "date", ANGLE, TOTAL, *WORDS, *KEPT)
KIND_OF_A_QUANTITY = {OFTEN_ZERO: "heaped", CLASS: "category"}  # Where the two names differ.
ONE_HOT = "one-hot"  # Only a rule gives it. The model sees its probability, as it does a level's.
MOST_KEYS = 10_000  # Of an identifier, for a rule to look other columns up by it.


@dataclass(frozen=True)
class Column:
    """A cell's quantity is its number, its days since 1970, or its place among the `levels`.

    numeric: its cells are numbers. low, high, deviation: of the quantities.
    step: their resolution. values: the only ones that occur, if they are few.
    shift: if it is given, the model sees log(quantity + shift). centre, scale: of what it sees.
    offsets: for times that spell theirs from UTC, each day on which it changes, and its minutes.
    turn: an angle's whole one. limits: of detection, each with its side as -1 or 1.
    decimal_mark: of numbers that are text, as they are beside such limits.
    bounds: of the quantity itself. reach: in ranges so far, how far past that a fill may lie.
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
    turn: float = 0.0
    limits: list[list[float]] = field(default_factory=list)
    decimal_mark: str = ""
    bounds: Bounds = field(default_factory=Bounds)
    reach: float = 0.0

    @property
    def quantity(self) -> str:
        """What it is, in the words that maps share. Dates and text keep their own."""
        if self.limits:
            return CENSORED
        if self.kind in ("real", "skewed"):
            return self.bounds.quantity
        if self.kind in ("yes/no", "category", "ordered"):
            return CLASS
        return OFTEN_ZERO if self.kind == "heaped" else self.kind

    @property
    def label(self) -> str:
        """Its quantity, and its kind if that says more."""
        says_more = self.kind in ("skewed", "yes/no", "ordered")
        return f"{self.quantity}, {self.kind}" if says_more else self.quantity

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest fill."""
        reach = self.reach * (self.high - self.low)
        least, most = self.bounds.least, self.bounds.most
        return (
            self.low - reach if least is None else min(max(least, self.low - reach), self.low),
            self.high + reach if most is None else max(min(most, self.high + reach), self.high),
        )

    @property
    def is_a_channel(self) -> bool:
        return self.kind not in (*KEPT, ANGLE)

    @property
    def is_of_words(self) -> bool:
        return bool(self.levels) and self.kind != "ordered"

    @property
    def is_a_moment(self) -> bool:
        """A date or a time of day, and not a duration."""
        return self.date_format not in ("", DURATION)

    @property
    def is_exact(self) -> bool:
        """Whether its cells have quantities that rules can compare."""
        return self.high > self.low and not (self.limits or self.turn)

    @property
    def floor(self) -> float:
        """A column that is never negative stays so, even where a rule takes it out of its range."""
        return 0.0 if self.low >= 0 else -math.inf

    def quantities(self, cells: "Series") -> Array:
        """NaN in the gaps, and wherever a cell is nothing that this column knows."""
        if self.levels:
            codes, distinct = cells.factorize()
            places = {key_of(level): place for place, level in enumerate(self.levels)}
            found = [places.get(key_of(cell), np.nan) for cell in distinct.tolist()]
            of_a_blank = 1.0 if self.kind == TICK_BOX else np.nan
            return np.array([*found, of_a_blank], float)[codes]
        if self.date_format:
            return dates.to_days(cells, self.date_format)
        if self.limits:
            return self.standing_for(*detection.readings_of(cells))
        return as_numbers(cells)

    def encode(self, quantities: Array) -> Array:
        if self.shift is not None:
            quantities = np.log(np.maximum(quantities + self.shift, (self.low + self.shift) / 10))
        return (quantities - self.centre) / self.scale

    def standing_for(self, numbers: Array, sides: Array) -> Array:
        """The numbers, with each limit replaced by the column's mean value beyond it."""
        beyond = self.plain(detection.mean_beyond(self.encode(numbers), sides))
        beyond = np.where((numbers > 0) & (sides < 0), np.maximum(beyond, numbers / 4), beyond)
        return np.where(sides == 0, numbers, beyond)

    def plain(self, seen: Array) -> Array:
        """The inverse of `encode`."""
        plain = self.centre + self.scale * seen.astype(float)
        return plain if self.shift is None else np.exp(plain) - self.shift

    def scale_at(self, quantities: Array) -> Array:
        """How much one standard deviation of what the model sees is, near each quantity."""
        if self.shift is None:
            return np.full(len(quantities), self.scale)
        return self.scale * (np.maximum(quantities, self.low) + self.shift)

    def rounded(self, quantities: Array) -> Array:
        """The quantities at the column's resolution. Adding zero turns -0 into 0."""
        if not self.step:
            return quantities
        return np.asarray((quantities / self.step).round() / (1 / self.step) + 0.0)

    def nearest(self, quantities: Array) -> Array:
        """The nearest quantities that the column could hold."""
        if self.values:
            distances = np.abs(quantities[:, None] - self.values)
            if self.turn:
                distances = np.minimum(distances, np.abs(self.turn - distances))
            nearest = np.array(self.values)[distances.argmin(1)]
            return np.where(np.isnan(quantities), np.nan, nearest)
        rounded = self.rounded(quantities)
        if not self.turn:
            return rounded.clip(*self.ends)
        # North is 0 or 360, as the column has it.
        north = self.turn if self.high == self.turn else 0.0
        is_north = (rounded >= self.turn) | ((rounded == 0) & (self.low > 0))
        return np.where(is_north, north, rounded)

    def decode(self, seen: Array) -> Array:
        return self.nearest(self.plain(seen))

    def cells(self, quantities: Array) -> Any:
        """The cells for some quantities. A NaN gives an empty one."""
        is_empty = np.isnan(quantities) | ((self.kind == TICK_BOX) & (quantities == 1))
        if not is_empty.any() or (self.numeric and not (self.levels or self.date_format)):
            return self._cells(quantities)
        cells = np.full(len(quantities), None)
        cells[~is_empty] = self._cells(quantities[~is_empty])
        return cells

    def _cells(self, quantities: Array) -> Any:
        if self.levels:
            return np.array(self.levels, object)[quantities.astype(int)]
        if self.decimal_mark:
            spelled = (np.format_float_positional(x, 7, True, False, "-") for x in quantities)
            return np.array([text.replace(".", self.decimal_mark) for text in spelled], object)
        if not self.date_format:
            return quantities
        moments = dates.from_days(quantities, self.date_format, self.offsets)
        return np.array(moments, float if self.numeric else object)
