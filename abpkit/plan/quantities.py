"""What a quantity is, which says what values it can take. Tables, logs and maps share this."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from abpkit.runtime.arrays import Array

REAL = "real"
POSITIVE = "positive"
BOUNDED = "bounded"
COUNT = "count"
OFTEN_ZERO = "often zero"
CLASS = "class"
ANGLE = "angle"
TOTAL = "running total"
CENSORED = "censored"
QUANTITIES = (REAL, POSITIVE, BOUNDED, COUNT, OFTEN_ZERO, CLASS, ANGLE, TOTAL, CENSORED)

ZEROS = 0.1  # With a larger share of them, a quantity is often zero.
HEAP = 0.01  # With so large a share at its least or its greatest value, it cannot pass that.
FEWEST_IN_A_HEAP = 5
WHOLES = (1.0, 100.0)  # Of a fraction, and of a percentage.
NEAR_THE_WHOLE = 0.9
FEWEST_RISES = 20
MOST_RESETS = 0.2  # For each rise.


@dataclass(frozen=True)
class Bounds:
    """The least and the greatest value that a quantity can take. None is no bound."""

    least: float | None = None
    most: float | None = None

    @classmethod
    def of(cls, values: Array) -> Self:
        """Those that some finite values show: zero, the whole of a share, or a heap at an end."""
        low, high = float(values.min()), float(values.max())
        in_a_heap = max(HEAP * len(values), FEWEST_IN_A_HEAP)
        least = 0.0 if low >= 0 else None
        shares = (x for x in WHOLES if NEAR_THE_WHOLE * x <= high <= x and low >= 0)
        most = next(shares, None)
        if (values == low).sum() >= in_a_heap and _stands_out(values, low):
            least = low
        if (values == high).sum() >= in_a_heap and _stands_out(-values, -high):
            most = high
        return cls(least, most)

    @property
    def quantity(self) -> str:
        if self.most is not None or (self.least or 0) < 0:
            return BOUNDED
        return REAL if self.least is None else POSITIVE


def _stands_out(values: Array, least: float) -> bool:
    """Whether the least value is commoner than the next, as it is not in a coarsely read tail."""
    others = values[values > least]
    return not len(others) or (values == least).sum() > 2 * (others == others.min()).sum()


def is_often_zero(values: Array) -> bool:
    share = (values == 0).mean()
    return bool(values.min() == 0 and share > max(ZEROS, 2 / len(values)))


def is_a_total(values: Array, histories: list[Array]) -> bool:
    """Whether some values, with NaN in their gaps, only rise in each history but for resets.

    After a reset, a total is no higher than it can have risen since its last reading.
    """
    places = [np.flatnonzero(np.isfinite(values[rows])) for rows in histories]
    readings = [values[rows[own]] for rows, own in zip(histories, places, strict=True)]
    changes = np.concatenate([np.diff(own) for own in readings])
    rises, falls = changes > 0, changes < 0
    if rises.sum() < FEWEST_RISES or falls.sum() > MOST_RESETS * rises.sum():
        return False
    waits = np.concatenate([np.diff(own) for own in places])
    after = np.concatenate([own[1:] for own in readings])
    fastest = (changes / waits).max()
    return bool((after[falls] <= np.nanmin(values) + fastest * waits[falls]).all())
