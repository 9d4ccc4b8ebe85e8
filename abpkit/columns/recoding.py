"""Between the quantities of a table's columns and the model's channels.

Most columns are one channel each. Extra ones follow: an angle's cosine and sine, in place of the
angle itself, and the difference of two ordered columns that move together, such as a trip's length.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abpkit.columns.column import KEPT, Column
from abpkit.columns.column_types import describe_numbers
from abpkit.columns.rules import Rules
from abpkit.columns.rules.cells import Cells
from abpkit.columns.skips import Skip, obey_skips
from abpkit.plan.quantities import ANGLE
from abpkit.runtime.arrays import Array
from abpkit.signals import angles

Quantities = dict[int, Array]  # By each column's place, with NaN in the gaps.
PARTS = ("cosine", "sine")
DIFFERENCE = "difference"


@dataclass(frozen=True)
class ExtraChannel:
    """A channel that is no column's own: its role, the places behind it, and its values' type."""

    role: str
    places: list[int]
    column: Column


def describe_extras(
    columns: list[Column], quantities: Quantities, rules: Rules, with_differences: bool
) -> list[ExtraChannel]:
    """The extra channels that a table's angles and rules bring."""
    wanted = [(part, [n]) for n, x in enumerate(columns) if x.kind == ANGLE for part in PARTS]
    wanted += [(DIFFERENCE, x.places) for x in rules.orders if x.is_tight and with_differences]
    extras = []
    for role, places in wanted:
        values = _derived(role, places, columns, quantities)
        name = f"{role} of {' and '.join(columns[place].name for place in places)}"
        column = describe_numbers(name, values[~np.isnan(values)], is_plain=role != DIFFERENCE)
        extras.append(ExtraChannel(role, places, column))
    return extras


def _derived(role: str, places: list[int], columns: list[Column], quantities: Quantities) -> Array:
    if role == DIFFERENCE:
        return np.asarray(quantities[places[1]] - quantities[places[0]])
    return angles.as_points(quantities[places[0]], columns[places[0]].turn)[PARTS.index(role)]


@dataclass(frozen=True)
class Recoding:
    """The way between all of a table's `columns` and the channels of its model."""

    columns: list[Column]
    rules: Rules
    extras: list[ExtraChannel]
    skips: list[Skip]

    @cached_property
    def channels(self) -> list[Column]:
        """A column for each of the model's channels."""
        own = [column for column in self.columns if column.is_a_channel]
        return own + [extra.column for extra in self.extras]

    @cached_property
    def sources(self) -> list[tuple[str, list[int]]]:
        """For each channel: its role, which is "" for a column's own, and the places behind it."""
        own = [("", [place]) for place, column in enumerate(self.columns) if column.is_a_channel]
        return own + [(extra.role, extra.places) for extra in self.extras]

    @cached_property
    def places(self) -> list[int]:
        """The places of the columns that the model or its rules have a use for."""
        return sorted({n for _, places in self.sources for n in places} | {*self.ruled})

    @cached_property
    def ruled(self) -> list[int]:
        """The places of the columns that a rule or a skip names."""
        skipping = {place for skip in self.skips for place in (skip.place, skip.gate)}
        return sorted(skipping.union(self.rules.places))

    @property
    def fillable(self) -> list[int]:
        """The places of the columns that are modelled, or that a rule can tell."""
        keys = {lookup.places[0] for lookup in self.rules.lookups}
        told = {place for lookup in self.rules.lookups for place in lookup.places[1:]}
        return [n for n in self.places if self.columns[n].kind not in KEPT or n not in keys - told]

    def spelled_rules(self) -> list[str]:
        return self.rules.spelled(self.columns) + [x.spelled(self.columns) for x in self.skips]

    @cached_property
    def _channels(self) -> dict[tuple[str, int], int]:
        return {(role, own[0]): n for n, (role, own) in enumerate(self.sources) if len(own) == 1}

    def channel(self, role: str, place: int) -> int:
        """The channel of a column's own, if `role` is "", or else that of an angle's part."""
        return self._channels[role, place]

    def encode(self, quantities: Quantities, with_differences: bool = True) -> Iterator[Array]:
        """The values of each channel. A difference would give away a cell that is then hidden."""
        for channel, (role, places) in zip(self.channels, self.sources, strict=True):
            values = quantities[places[0]]
            if role:
                values = _derived(role, places, self.columns, quantities)
            yield channel.encode(values * (1 if with_differences or role != DIFFERENCE else np.nan))

    def guess(self, values: Array, place: int) -> Array:
        """A column's quantities, unrounded and before any rule. values: [rows, channels]."""
        column = self.columns[place]
        if column.is_a_channel:
            return column.plain(values[:, self.channel("", place)])
        if column.kind != ANGLE:
            return np.full(len(values), np.nan)
        cosines, sines = (self._plain(values, self.channel(part, place)) for part in PARTS)
        return angles.as_angles(cosines, sines, column.turn, is_signed=column.low < 0)

    def _plain(self, values: Array, channel: int) -> Array:
        return self.channels[channel].plain(values[:, channel])

    def cells(self, values: Array, known: Quantities, gaps: dict[int, Array]) -> Cells:
        """The cells that rules name: what is `known`, and guesses from `values` in the gaps."""
        places = self.rules.places
        guessed = {n: np.where(gaps[n], self.guess(values, n), known[n]) for n in places}
        return Cells(self.columns, guessed, {place: gaps[place].copy() for place in places})

    def decode(
        self, values: Array, known: Quantities, gaps: dict[int, Array]
    ) -> Iterator[tuple[int, Array]]:
        """Each column's place and its quantities, which in the gaps obey the rules."""
        cells = self.cells(values, known, gaps)
        self.rules.deduce(cells)
        self._follow_differences(cells, values)
        self.rules.obey(cells)
        ruled = cells.values
        for place in set(self.ruled) - ruled.keys():
            ruled[place] = np.where(gaps[place], self.nearest(values, place), known[place])
        obey_skips(self.skips, ruled, gaps)
        for place in self.places:
            yield place, ruled[place] if place in ruled else self.nearest(values, place)

    def nearest(self, values: Array, place: int) -> Array:
        """A column's quantities as it could hold them, before any rule."""
        return self.columns[place].nearest(self.guess(values, place))

    def _follow_differences(self, cells: Cells, values: Array) -> None:
        """A guess at an end is then its start, plus the guess at their difference."""
        for index, (role, places) in enumerate(self.sources):
            if role != DIFFERENCE:
                continue
            channel = self.channels[index]
            difference = self._plain(values, index).clip(channel.low, channel.high)
            low, high = (cells.values[place] for place in places)
            low_is_open, high_is_open = (cells.is_open[place] for place in places)
            np.copyto(high, low + difference, where=high_is_open & ~np.isnan(low))
            np.copyto(low, high - difference, where=low_is_open & ~np.isnan(high))

    def spreads(self, spread: Array) -> Iterator[tuple[int, Array]]:
        """The standard deviation of each modelled column in its own units, from its channels'."""
        own = spread * [channel.deviation for channel in self.channels]
        for place, column in enumerate(self.columns):
            if column.kind == ANGLE:
                radians = np.hypot(*(own[:, self.channel(part, place)] for part in PARTS))
                yield place, radians * column.turn / (2 * np.pi)
            elif column.is_a_channel:
                tight = [n for n, (role, x) in enumerate(self.sources) if role and place in x]
                plain = own[:, self.channel("", place)]
                yield place, np.min([plain, *own[:, tight].T], 0)

    def intervals(self, values: Array, reach: Array) -> Iterator[tuple[int, tuple[Array, Array]]]:
        """For each column of numbers, the quantities that lie so far below and above its values.

        An angle's interval runs from its first end upwards, and may pass through north.
        """
        for place, width in self.spreads(reach):
            column = self.columns[place]
            if column.kind == ANGLE:
                centre = self.guess(values, place)
                width = np.minimum(width, 0.499 * column.turn)
                start = -column.turn / 2 * (column.low < 0)
                low, high = (
                    (x - start) % column.turn + start for x in (centre - width, centre + width)
                )
                yield place, (column.rounded(low), column.rounded(high))
            elif column.numeric and not (column.levels or column.date_format):
                channel = self.channel("", place)
                seen, own = values[:, channel], reach[:, channel]
                yield place, (column.decode(seen - own), column.decode(seen + own))
