"""Two columns of which one is never the greater, as a start is of its end."""

import math
from dataclasses import dataclass

import numpy as np

from abpkit.columns.column import Column
from abpkit.columns.rules.equations import Equation
from abpkit.media.names import words_of
from abpkit.runtime.arrays import Array

SEARCHED_ROWS = 300
FEWEST_ROWS = 15
BEYOND_CHANCE = 14.0  # In nats, on top of what the search itself could have found.
LEAST_OVERLAP = 0.02  # Columns whose values meet less often than this are of different things.
TIGHT = 0.25  # A difference that varies so little beside its columns is learned as one more.
# Names that differ in such a pair of words say that the order is meant.
OPPOSITES = (
    ("min", "max"),
    ("minimum", "maximum"),
    ("tmin", "tmax"),
    ("min", "mean"),
    ("mean", "max"),
    ("low", "high"),
    ("lower", "upper"),
    ("lo", "hi"),
    ("start", "end"),
    ("begin", "end"),
    ("first", "last"),
    ("from", "to"),
    ("net", "gross"),
    ("free", "total"),
    ("dia", "sys"),
    ("diastolic", "systolic"),
)


@dataclass(frozen=True)
class Order:
    """The first place's quantity + margin ≤ the second's. is_tight: they move together."""

    places: list[int]
    margin: float
    is_tight: bool

    def spelled(self, names: list[str]) -> str:
        return f" {'<' if self.margin else '≤'} ".join(names[place] for place in self.places)


def find_orders(
    values: dict[int, Array], columns: dict[int, Column], equations: list[Equation]
) -> list[Order]:
    """The orders among some columns' quantities, which are by place, with NaN in the gaps."""
    if len(values) < 2:
        return []
    places = list(values)
    sample = np.column_stack([own[:SEARCHED_ROWS] for own in values.values()])
    needed = BEYOND_CHANCE + 2 * math.log(len(places))
    orders = []
    for index, low in enumerate(places):
        for high in np.array(places)[~(sample < sample[:, [index]]).any(0)].tolist():
            pair = columns[low], columns[high]
            is_alike = len({(x.is_a_moment, bool(x.date_format)) for x in pair}) == 1
            # Fills keep within their columns' ranges, so ranges that do not meet need no rule.
            is_needed = low != high and pair[0].high > pair[1].low
            if not (is_alike and is_needed) or _follows(low, high, columns, equations):
                continue
            if order := _verified([low, high], values, pair, needed):
                orders.append(order)
    return orders


def _follows(low: int, high: int, columns: dict[int, Column], equations: list[Equation]) -> bool:
    """Whether an order follows from an equation, as a part is never more than its total."""
    return any(
        {low, high} <= set(equation.places)
        and all(columns[n].low >= 0 for n in set(equation.places) - {low, high})
        for equation in equations
    )


def _verified(
    places: list[int], values: dict[int, Array], pair: tuple[Column, Column], needed: float
) -> Order | None:
    """The order, if it holds, and if the `needed` rows would have broken it were it no rule."""
    is_checked = ~np.isnan(values[places[0]] + values[places[1]])
    low, high = (values[place][is_checked] for place in places)
    differences = high - low
    if len(differences) < FEWEST_ROWS or differences.min() < 0 or not differences.any():
        return None
    # As many rows would break it, if the two were independent.
    by_chance = np.searchsorted(np.sort(high), low).sum() / len(low)
    # Columns that only rise and fall together break it sooner or later, as normal ones would.
    distance = differences.mean() / max(differences.std(), 1e-300)
    if_normal = len(low) * math.erfc(distance / math.sqrt(2)) / 2
    if pair[0].date_format or _are_opposites(*pair):
        is_real = by_chance > needed / 2 or (_are_opposites(*pair) and len(low) > 2 * FEWEST_ROWS)
    else:
        is_real = by_chance > max(needed, LEAST_OVERLAP * len(low)) and if_normal > needed / 2
    if not is_real:
        return None
    is_strict = pair[0].date_format and differences.min() > 0  # No trip ends as it starts.
    margin = min(x.step for x in pair) if is_strict else 0.0
    is_tight = 0 < differences.std() < TIGHT * min(low.std(), high.std())
    return Order(places, margin, bool(is_tight))


def _are_opposites(low: Column, high: Column) -> bool:
    lower, upper = set(words_of(low.name)), set(words_of(high.name))
    return any((lower - upper, upper - lower) == ({one}, {other}) for one, other in OPPOSITES)
