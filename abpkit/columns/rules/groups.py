"""One-hot groups: columns of 0 and 1 that spell one column of words."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abpkit.columns.column import Column
from abpkit.columns.rules.cells import Cells
from abpkit.media.names import key_of
from abpkit.runtime.arrays import Array

SWITCHES = (("0", "1"), ("false", "true"))
BEYOND_CHANCE = 12.0  # In nats, on top of what the search itself could have found.


@dataclass(frozen=True)
class Group:
    """At most one of its columns is 1. is_whole: one always is, as no level was left out."""

    places: list[int]
    is_whole: bool

    def deduce(self, cells: Cells) -> None:
        values, is_open = cells.table(self.places)
        has_its_one = ((values == 1) & ~is_open).any(1)
        is_last = self.is_whole & (is_open.sum(1) == 1) & (((values == 0) | is_open).all(1))
        for index, place in enumerate(self.places):
            rows = np.flatnonzero(is_open[:, index] & (has_its_one | is_last))
            cells.close(place, rows, 1.0 - has_its_one[rows])

    def choose(self, cells: Cells) -> None:
        """The likeliest of the open levels. Their guesses are their probabilities."""
        values, is_open = cells.table(self.places)
        chances = np.where(is_open, values, -np.inf)
        of_none = -np.inf if self.is_whole else 1 - np.where(is_open, values, 0).sum(1)
        likeliest = np.where(chances.max(1) >= of_none, chances.argmax(1), -1)
        for index, place in enumerate(self.places):
            rows = np.flatnonzero(is_open[:, index])
            cells.close(place, rows, likeliest[rows] == index)

    def spelled(self, names: list[str]) -> str:
        listed = ", ".join(names[place] for place in self.places)
        return f"{'exactly' if self.is_whole else 'at most'} one of {listed} is 1"


def off_and_on(column: Column) -> list[Any] | None:
    """A column's two levels in that order, if it could be one of a group."""
    levels = {key_of(level): level for level in column.levels}
    switch = next((pair for pair in SWITCHES if set(pair) == set(levels)), None)
    return [levels[key] for key in switch] if switch and column.kind == "yes/no" else None


def find_groups(values: dict[int, Array]) -> list[Group]:
    """The one-hot groups among columns of 0, 1 and NaN. Each takes its nearest columns first."""
    if len(values) < 2:
        return []
    places = list(values)
    table = np.column_stack(list(values.values())).astype(np.float32)
    is_on = (table == 1).astype(np.float32)
    is_seen = (~np.isnan(table)).astype(np.float32)
    clashes = is_on.T @ is_on > 0
    shares = is_on.sum(0) / is_seen.sum(0)
    # How often two columns would both be 1, if they were independent.
    expected = (is_seen.T @ is_seen) * np.outer(shares, shares)
    groups = []
    free = list(range(len(places)))
    while free:
        members = [free.pop(0)]
        is_whole = False
        for other in free:
            if not (is_whole or clashes[other, members].any()):
                members.append(other)
                is_whole = _is_whole(table[:, members])
        if not is_whole:  # Only the sum could show that a rare column belongs.
            members = _clearly_apart(members, expected)
        evidence = np.triu(expected[np.ix_(members, members)], 1).sum()
        if is_whole:
            evidence = max(evidence, _evidence_of_a_sum(table[:, members], shares[members]))
        if evidence > BEYOND_CHANCE + len(members) * math.log(len(places)):
            groups.append(Group([places[member] for member in members], is_whole))
            free = [other for other in free if other not in members]
    return groups


def _is_whole(table: Array) -> bool:
    """No row is seen to be all zeros, and some rows could have been."""
    is_complete = ~np.isnan(table).any(1)
    return bool(is_complete.sum() >= 5 and (table[is_complete].sum(1) == 1).all())


def _evidence_of_a_sum(table: Array, shares: Array) -> float:
    """-log of the chance that independent columns have just one 1 in every complete row."""
    chance = np.prod(1 - shares) * np.sum(shares / (1 - shares))
    return float(-np.log(chance) * (~np.isnan(table).any(1)).sum())


def _clearly_apart(members: list[int], expected: Array) -> list[int]:
    kept = members[:1]
    for other in members[1:]:
        if expected[other, kept].sum() > BEYOND_CHANCE:
            kept.append(other)
    return kept
