"""What holds in every row of a table: find it, and make every fill obey it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from abpkit.columns.column import KEPT, ONE_HOT, Column
from abpkit.columns.column_types import as_a_key, describe_column
from abpkit.columns.rules.cells import Cells
from abpkit.columns.rules.equations import Equation
from abpkit.columns.rules.groups import Group, find_groups, off_and_on
from abpkit.columns.rules.lookups import Lookup, find_lookups
from abpkit.columns.rules.orders import Order, find_orders
from abpkit.columns.rules.projection import settle
from abpkit.columns.rules.search import find_equations
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import quietly

if TYPE_CHECKING:
    from pandas import Series


@dataclass(frozen=True)
class Rules:
    """The rules of a table, each of which names columns by their places among all."""

    equations: list[Equation] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    lookups: list[Lookup] = field(default_factory=list)
    orders: list[Order] = field(default_factory=list)

    @property
    def every(self) -> list[Equation | Group | Lookup | Order]:
        return [*self.equations, *self.groups, *self.lookups, *self.orders]

    @property
    def places(self) -> list[int]:
        return sorted({place for rule in self.every for place in rule.places})

    def spelled(self, columns: list[Column]) -> list[str]:
        return [rule.spelled([column.name for column in columns]) for rule in self.every]

    def deduce(self, cells: Cells) -> None:
        """Set every cell that the rules determine, however many steps that takes."""
        rules: list[Lookup | Group | Equation] = [*self.lookups, *self.groups, *self.equations]
        while True:
            n_set = cells.n_set
            for rule in rules:
                rule.deduce(cells)
            if cells.n_set == n_set:
                return

    def obey(self, cells: Cells) -> None:
        """Close the open cells, as near to their guesses as the rules allow."""
        self.deduce(cells)
        discrete: list[Group | Lookup] = [*self.groups, *self.lookups]
        for rule in discrete:
            rule.choose(cells)
            self.deduce(cells)
        settle(self.equations, self.orders, cells)


def find_rules(
    table: Sequence["Series"], columns: list[Column], typed: Collection[int]
) -> tuple[Rules, list[Column]]:
    """A table's rules, and its columns as those need them. The user `typed` some columns."""
    columns = list(columns)
    switches = {
        place: replace(column, kind=ONE_HOT, levels=levels)
        for place, column in enumerate(columns)
        if place not in typed and (levels := off_and_on(column))
    }
    groups = find_groups(_quantities(table, switches))
    for place in {place for group in groups for place in group.places}:
        columns[place] = switches[place]

    has_dates = any(column.date_format for column in columns)
    with quietly():  # Describing them has said the same.
        keys = {
            place: as_a_key(column, table[place], has_dates)
            for place, column in enumerate(columns)
            if column.kind in KEPT
        }
        numbers = _as_numbers(table, dict(enumerate(columns)) | keys, typed)
    values = _quantities(table, numbers)
    equations = find_equations(values, numbers)
    orders = find_orders(values, numbers, equations)
    for place in Rules(equations, [], [], orders).places:
        columns[place] = numbers[place]
        keys.pop(place, None)

    related = {
        place: column
        for place, column in (dict(enumerate(columns)) | keys).items()
        if column.is_exact and column.kind != ONE_HOT
    }
    same = {n: values[n] for n in related.keys() & values.keys() if related[n] is numbers[n]}
    others = {place: column for place, column in related.items() if place not in same}
    lookups = find_lookups(same | _quantities(table, others), related, equations)
    for place in {place for lookup in lookups for place in lookup.places}:
        columns[place] = related[place]

    return Rules(equations, groups, lookups, orders), columns


def _quantities(table: Sequence["Series"], columns: dict[int, Column]) -> dict[int, Array]:
    found = {place: column.quantities(table[place]) for place, column in columns.items()}
    return {n: x for n, x in sorted(found.items()) if np.fmax.reduce(x) > np.fmin.reduce(x)}


def _as_numbers(
    table: Sequence["Series"], columns: dict[int, Column], typed: Collection[int]
) -> dict[int, Column]:
    """The columns that can be added and compared. One with only two numbers is no yes/no here."""
    numbers = {}
    for place, column in columns.items():
        if column.kind == "yes/no" and column.numeric and place not in typed:
            numbers[place] = describe_column(column.name, table[place], "ordered")
        elif (
            column.is_exact
            and not column.levels
            and (column.date_format or column.kind not in KEPT)
        ):
            numbers[place] = column
    return numbers
