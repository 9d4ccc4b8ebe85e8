"""From a model's results back to the table that it was given, or to a new one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from abpkit.columns import evidence, frames
from abpkit.columns.bounding import without_slips
from abpkit.columns.planned import PlannedTable
from abpkit.columns.reading import Reading
from abpkit.columns.recoding import Recoding
from abpkit.columns.schema import TableSchema
from abpkit.data.stack import Stack
from abpkit.media.arrays import cast
from abpkit.media.base import Signals
from abpkit.media.formats import Contents, Formats
from abpkit.media.sources import is_frame
from abpkit.plan.quantities import TOTAL
from abpkit.plan.states import ColumnPlan, State
from abpkit.runtime.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass
class MixedRows(Signals[TableSchema]):
    """The rows of one table, whose result is that table again.

    given: DATA, if it is an object. reading: has the quantities of the columns that rules name.
    """

    given: Any
    table: PlannedTable
    reading: Reading
    formats: Formats

    @property
    def contents(self) -> Contents:
        return self.table.opened.contents

    @property
    def plans(self) -> list[ColumnPlan]:
        return self.table.planner.plans

    @property
    def recoding(self) -> Recoding:
        return self.schema.recoding

    def _has(self, index: int, *states: State) -> Array:
        """Whether each cell of one of the model's columns is in one of some states."""
        if (place := self.reading.places[index]) is None:
            return np.full(len(self.values), State.LEFT in states)
        return np.isin(self.plans[place].states, states)

    def count_gaps(self, is_missing: Tensor) -> None:
        """Note what the plan means for the model, whose [rows, channels] `is_missing` are NaN."""
        is_wanted = np.zeros(is_missing.shape, bool)
        for channel, (_, places) in enumerate(self.recoding.sources):
            if len(places) == 1:  # A mask file may make a gap of what the plan saw as observed.
                is_wanted[:, channel] = self._has(places[0], State.GAP, State.OBSERVED)
        is_gap = is_missing & torch.from_numpy(is_wanted)
        self.left = is_missing & ~is_gap
        self.n_gaps = is_gap.sum(0).tolist()
        self.missing = float(is_gap.float().mean())
        suspects = [plan.has(State.SUSPECT) for plan in self.plans]
        self.is_suspect = torch.from_numpy(np.any(suspects, 0))

    def _unknown(self, observed: Stack | None) -> dict[int, Array]:
        """For each column that the model or its rules have a use for, the cells that they guess."""
        shape = len(self.values), len(self.recoding.sources)
        seen = np.broadcast_to(False if observed is None else observed[:].numpy(), shape)
        unknown = {place: np.isnan(known) for place, known in self.reading.quantities.items()}
        for channel, (_, places) in enumerate(self.recoding.sources):
            if len(places) == 1:
                unknown[places[0]] = ~seen[:, channel]
        for place, rows in self.reading.strange.items():
            unknown[place][rows] = False
        return unknown

    def _in_data(
        self, index: int, rows: Array, values: Array, are_spreads: bool = False
    ) -> Iterator[tuple[int, Array, Array]]:
        """For some numbered rows of a model's column: each place in DATA, its rows and values."""
        if (place := self.reading.places[index]) is None or not len(rows):
            return iter(())
        if view := self.table.view:
            values = (view.restored_spreads if are_spreads else view.restored)(place, rows, values)
        return self.table.in_data(place, rows, values)

    def _with_fills(self, results: Stack, observed: Stack | None) -> tuple["DataFrame", Array]:
        """DATA with its gaps filled, and which of its [rows, columns] are new."""
        frame = self.contents.values.copy(deep=False)
        changed = np.zeros(frame.shape, bool)
        unknown = self._unknown(observed)
        recoding = self.recoding
        decoded = recoding.decode(results[:].numpy(), self.reading.quantities, unknown)
        columns = frames.columns_of(frame)
        for index, guesses in decoded:
            quantities = guesses
            is_wanted = unknown[index] & self._has(index, State.GAP, State.OBSERVED)
            is_wanted &= ~np.isnan(quantities)
            column = recoding.columns[index]
            if column.kind == TOTAL and (chronology := self.table.planner.chronology):
                own = self.table.planner.frame.iloc[:, self.reading.places[index] or 0]
                whole = np.where(unknown[index], quantities, column.quantities(own))
                quantities = without_slips(column, whole, unknown[index], chronology)
            cells = column.cells(quantities[is_wanted])
            for place, rows, fills in self._in_data(index, np.flatnonzero(is_wanted), cells):
                is_new = np.zeros(len(frame), bool)
                is_new[rows] = True
                columns[place] = frames.with_fills(columns[place], is_new, fills)
                frame.isetitem(place, columns[place])
                changed[:, place] |= is_new
        return frame, changed

    def _filled(self, results: Stack, observed: Stack | None) -> "DataFrame":
        return self._with_fills(results, observed)[0].copy()

    def _with_evidence(self, results: Stack, observed: Stack | None) -> tuple["DataFrame", Array]:
        """The same, with the columns of `--flags` and `--intervals` on the right."""
        frame, changed = self._with_fills(results, observed)
        options = self.table.planner.options
        added: list[tuple[int, str, Array]] = []
        if options.flags:
            added += evidence.flags(changed, self.table.states)
        if options.intervals and results is self.results:
            ends = self._interval_ends(results, evidence.half_width(options.intervals))
            added += evidence.intervals(frame, changed, ends)
        return evidence.appended(frame, changed, added)

    def _interval_ends(self, results: Stack, half_width: float) -> dict[int, Array]:
        """For each of DATA's columns of numbers, [2, rows] ends. A rule may leave no doubt."""
        assert self.spread
        values = results[:].numpy()
        reach = half_width * self.spread[:].numpy()
        is_certain = self._spreads(self.spread).to_numpy() == 0
        ends: dict[int, Array] = {}
        for index, both in self.recoding.intervals(values, reach):
            for side, end in enumerate(both):
                for place, rows, part in self._in_data(index, np.arange(len(end)), end):
                    own = ends.setdefault(place, np.full((2, len(is_certain)), np.nan))
                    own[side, rows] = np.where(is_certain[rows, place], np.nan, part)
        return ends

    def _shaped(self, frame: "DataFrame") -> Any:
        """The columns of numbers as an array, unless DATA is a frame that has others."""
        given = self.contents.values
        plain = [isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in given.dtypes]
        if is_frame(self.given) and not all(plain):
            return frame
        return frame.select_dtypes("number").to_numpy(float, na_value=np.nan)

    def restore(self, results: Stack, observed: Stack | None) -> Any:
        return self._shaped(self._filled(results, observed))

    def as_given(self, results: Stack, observed: Stack | None) -> Any:
        frame = self._with_evidence(results, observed)[0].copy()
        if is_frame(self.given):
            return frames.as_sparse_as(self.given, frame)
        given = np.asarray(self.given)
        return cast(frame.to_numpy(float), given.dtype).reshape(given.shape)

    def _spreads(self, spread: Stack) -> "DataFrame":
        """The spreads in each column's units. A word's is the root of the share that differ."""
        frame = self.contents.values
        values = spread[:].numpy()
        known = self.reading.quantities
        gaps = {place: np.isnan(own) for place, own in known.items()}
        cells = self.recoding.cells(np.zeros_like(values), known, gaps)
        self.recoding.rules.deduce(cells)
        table = np.zeros(frame.shape)
        for index, own in self.recoding.spreads(values):
            is_unsure = self._has(index, State.GAP, State.OBSERVED)
            if index in cells.is_open:
                is_unsure &= cells.is_open[index] | ~gaps[index]
            unsure = np.flatnonzero(is_unsure)
            for place, rows, part in self._in_data(index, unsure, own[unsure], are_spreads=True):
                table[rows, place] = part
        return type(frame)(table, frame.index, frame.columns)

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Any:
        table = self._spreads(spread)
        frame = self.contents.values
        if is_frame(self._shaped(frame)):
            return table
        return table.to_numpy()[:, [kind.kind in "iuf" for kind in frame.dtypes]]

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        contents = Contents(self._spreads(spread), facts=self.contents.facts)
        self.formats.write_frame(contents, self.paths(folder, False)[0], self._like)

    @property
    def _like(self) -> Path | None:
        return next((x for x in self.files if self.formats.of(x, "tables").writes_back), None)

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        plain = not is_frame(self.given) or not is_frame(self._shaped(self.given))
        return [folder / (self._like.name if self._like else "table.npy" if plain else "table.csv")]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        frame, changed = self._with_evidence(results, observed)
        contents = replace(self.contents, values=frame, missing=changed)
        original = self.contents if self._like else None
        self.formats.write_frame(contents, self.paths(folder, True)[0], self._like, original)
