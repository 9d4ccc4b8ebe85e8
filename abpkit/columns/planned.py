"""A table with its plan, and the way from the cells that are modelled to DATA's own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from abpkit.columns.opening import Opened
from abpkit.columns.options import ColumnOptions
from abpkit.columns.planning import Planner
from abpkit.columns.views import View
from abpkit.plan.chronology import Chronology
from abpkit.plan.states import State
from abpkit.runtime.arrays import Array


@dataclass(frozen=True)
class PlannedTable:
    """An `opened` table, whose `planner` has the columns of its `view`, or else its own."""

    opened: Opened
    view: View | None
    planner: Planner

    @classmethod
    def of(
        cls,
        opened: Opened,
        options: ColumnOptions,
        view: View | None = None,
        chronology: Chronology | None = None,
    ) -> Self:
        """The table before any cell is judged. A log has a `chronology`."""
        frame = view.frame if view else opened.frame
        names = [str(name).strip() for name in frame.columns]
        known = opened.contents.facts.get("types", {})
        types = [f"{name}={kind}" for name, kind in known.items() if name in names]
        options = replace(options, types=[*types, *(options.types or ())])
        is_absent = view.is_absent if view and view.is_absent.any() else None
        is_unread = opened.is_unread
        if view and is_unread is not None:
            is_unread = view.marks(is_unread)
        return cls(opened, view, Planner(frame, names, options, chronology, is_absent, is_unread))

    def in_data(self, place: int, rows: Array, values: Array) -> Iterator[tuple[int, Array, Array]]:
        """For some numbered rows of a modelled column: each place in DATA, its rows and values."""
        if self.view:
            return self.view.in_data(place, rows, values)
        return iter([(place, rows, values)])

    @cached_property
    def states(self) -> Array:
        """[rows, columns]: the state of each of DATA's cells. A gap outside the view is left."""
        is_blank = self.opened.frame.isna().to_numpy()
        states = np.where(is_blank, State.LEFT, State.OBSERVED).astype(np.int8)
        for place, plan in enumerate(self.planner.plans):
            everything = np.arange(len(plan.states))
            for own_place, rows, own in self.in_data(place, everything, plan.states):
                states[rows, own_place] = own
        return states
