"""Between the quantities of a table's columns and the model's channels.

Most columns are one channel each. Extra ones follow: an angle's cosine and sine, in place of the
angle itself, and the difference of two ordered columns that move together, such as a trip's length.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from abpkit.columns import angles
from abpkit.columns.column import ANGLE, Column
from abpkit.columns.column_types import describe_numbers
from abpkit.columns.rules import Rules
from abpkit.columns.rules.cells import Cells
from abpkit.data.store import Store
from abpkit.media.arrays import Array
from abpkit.validation.withholding import Pattern, Withheld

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
        return sorted({n for _, places in self.sources for n in places} | {*self.rules.places})

    def _channel(self, role: str, place: int) -> int:
        return self.sources.index((role, [place]))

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
            return column.plain(values[:, self._channel("", place)])
        if column.kind != ANGLE:
            return np.full(len(values), np.nan)
        cosines, sines = (self._plain(values, self._channel(part, place)) for part in PARTS)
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
        for place in self.places:
            ruled = cells.values.get(place)
            column = self.columns[place]
            yield place, column.nearest(self.guess(values, place)) if ruled is None else ruled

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
                radians = np.hypot(*(own[:, self._channel(part, place)] for part in PARTS))
                yield place, radians * column.turn / (2 * np.pi)
            elif column.is_a_channel:
                tight = [n for n, (role, x) in enumerate(self.sources) if role and place in x]
                plain = own[:, self._channel("", place)]
                yield place, np.min([plain, *own[:, tight].T], 0)

    def tying(self, pattern: Pattern) -> Pattern:
        """A pattern that withholds an extra channel with whatever would give it away."""

        def withhold(store: Store, share: float, rng: torch.Generator) -> Withheld | None:
            withheld = pattern(store, share, rng)
            if withheld is None:
                return None
            hidden = withheld.hidden.clone()
            for index, (role, places) in enumerate(self.sources):
                if role == PARTS[1]:
                    hidden[:, index] = hidden[:, index - 1]
                elif role == DIFFERENCE:
                    own = [self._channel("", n) for n in places if self.columns[n].is_a_channel]
                    hidden[:, index] = hidden[:, own].any(1)
            return replace(withheld, hidden=hidden & store.on_host(withheld.rows).observed)

        return withhold if self.extras else pattern
