"""The five states of a cell, and the plan of one column."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

import numpy as np

from abpkit.runtime.arrays import Array


class State(IntEnum):
    OBSERVED = 0  # It is learned from, and stays.
    SUSPECT = 1  # It stays, and is not learned from.
    GAP = 2  # It is filled.
    LEFT = 3  # A gap that stays empty.
    INAPPLICABLE = 4  # A blank that means something, and stays empty.


@dataclass(frozen=True)
class Finding:
    """Some `rows` of a column that are neither plainly observed nor to be filled, and why."""

    state: State
    reason: str
    rows: Array


@dataclass
class ColumnPlan:
    """The state of each cell of one column, as [rows], and the findings that led to them."""

    states: Array
    findings: list[Finding] = field(default_factory=list)

    @classmethod
    def of(cls, is_blank: Array) -> Self:
        """The plan that fills every blank, and trusts all else."""
        return cls(np.where(is_blank, State.GAP, State.OBSERVED).astype(np.int8))

    def has(self, state: State) -> Array:
        return np.asarray(self.states == state)

    def count(self, state: State) -> int:
        return int(self.has(state).sum())

    def suspect(self, cells: Array, reason: str) -> None:
        """Distrust those of some cells that are observed."""
        self._change(cells & self.has(State.OBSERVED), State.SUSPECT, reason)

    def leave(self, cells: Array | bool, reason: str, state: State = State.LEFT) -> None:
        """Keep empty those of some cells that are gaps. The first reason that is given stands."""
        self._change(cells & self.has(State.GAP), state, reason)

    def keep_unread(self, cells: Array, reason: str) -> None:
        """Distrust some cells that seem blank only because they could not be read."""
        self._change(cells, State.SUSPECT, reason)

    def _change(self, cells: Array, state: State, reason: str) -> None:
        rows = np.flatnonzero(cells)
        if len(rows):
            self.states[rows] = state
            self.findings.append(Finding(state, reason, rows))
