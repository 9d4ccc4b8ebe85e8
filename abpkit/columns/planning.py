"""Decide the state of every cell of a table. Nothing else does, and nothing is learned before."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from abpkit.columns import codes
from abpkit.columns.column import KEPT, TICK_BOX, WORDS, Column
from abpkit.columns.frames import as_numbers, columns_of
from abpkit.columns.options import (
    ColumnOptions,
    chosen_ranges,
    chosen_types,
    longest_gap,
    places_of,
)
from abpkit.columns.skips import Skip
from abpkit.plan import faults, wild
from abpkit.plan.chronology import Chronology
from abpkit.plan.states import ColumnPlan, State
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

if TYPE_CHECKING:
    from pandas import DataFrame, Series

WILD = "wild"
STUCK = "stuck"
OUT_OF_RANGE = "outside --range"
UNREAD = "no numbers"
NO_ROW = "no such row"
SHORTEST_HISTORY = 30  # Readings. Shorter series are judged together.
SLACK = 0.05  # Of `--max-gap`: months differ in length, and loggers' clocks waver.
RELATED = 0.5  # The correlation of ranks at which one column can vouch for another.
_KEPT = {"identifier": "they would be identifiers", "text": "they would be free text"}


@dataclass
class Planner:
    """Plans a frame's cells: first which to distrust, and then which blanks to leave.

    chronology: that of a log. is_absent: [rows, columns], the cells that DATA has no place for.
    is_unread: likewise, the words among numbers that stand for a value.
    """

    frame: "DataFrame"
    names: list[str]
    options: ColumnOptions
    chronology: Chronology | None = None
    is_absent: Array | None = None
    is_unread: Array | None = None

    def __post_init__(self) -> None:
        self.cells = columns_of(self.frame)
        self.plans = [ColumnPlan.of(is_blank) for is_blank in self.frame.isna().to_numpy().T]
        for place, plan in enumerate(self.plans):
            if self.is_absent is not None:
                plan.leave(self.is_absent[:, place], NO_ROW)
            if self.is_unread is not None:
                plan.keep_unread(self.is_unread[:, place], UNREAD)

    def distrust(self, types: Mapping[int, str]) -> None:
        """Find the suspects among the numbers. Some columns' `types` are known already."""
        ranges = chosen_ranges(self.options, self.names)
        numbers = {
            place: as_numbers(cells)
            for place, cells in enumerate(self.cells)
            if cells.dtype.kind in "iuf"
        }
        for place, (low, high) in ranges.items():
            if place not in numbers:
                raise AbpError(f"--range: '{self.names[place]}' is not numbers. Name another.")
            self.plans[place].suspect(
                (numbers[place] < low) | (numbers[place] > high), OUT_OF_RANGE
            )
        measured = {
            place: values
            for place, values in numbers.items()
            if types.get(place) not in (*KEPT, *WORDS, "date")
            and (place in types or not codes.names_things(self.names[place], _finite(values)))
        }
        for place in measured.keys() - ranges.keys():
            if self.chronology:
                self._find_faults(self.plans[place], measured[place], self.chronology)
            else:
                self.plans[place].suspect(_wild_cells(place, measured), WILD)

    def _find_faults(self, plan: ColumnPlan, values: Array, chronology: Chronology) -> None:
        is_wild = np.zeros(len(values), bool)
        is_stuck = np.zeros(len(values), bool)
        histories = [rows[np.isfinite(values[rows])] for rows in chronology.histories]
        short = [rows for rows in histories if len(rows) < SHORTEST_HISTORY]
        long = [rows for rows in histories if len(rows) >= SHORTEST_HISTORY]
        for rows in long + ([np.concatenate(short)] if short else []):
            is_wild[rows] = faults.wild_readings(values[rows]) if len(rows) else False
        for rows in long:
            rows = rows[~is_wild[rows]]
            is_stuck[rows] = faults.stuck_readings(values[rows])
        plan.suspect(is_wild, WILD)
        plan.suspect(is_stuck, STUCK)

    def trusted(self) -> list["Series"]:
        """The columns, with gaps in place of their suspects."""
        return [
            cells.mask(plan.has(State.SUSPECT)) if plan.count(State.SUSPECT) else cells
            for cells, plan in zip(self.cells, self.plans, strict=True)
        ]

    def types(self) -> dict[int, str]:
        """The types that the user gave, and those of the tick boxes and of occasional remarks."""
        shares = [plan.count(State.GAP) / len(plan.states) for plan in self.plans]
        varied = [n for n, cells in enumerate(self.cells) if _is_varied(cells)]
        usual = float(np.median([shares[place] for place in varied] or [0.0]))
        ticks = {
            place: TICK_BOX
            for place, share in enumerate(shares)
            if share and codes.is_a_tick_box(self._placed_cells(place), usual)
        }
        remarks = {
            place: "text"
            for place, share in enumerate(shares)
            if self.cells[place].dtype.kind in "OUT" and codes.is_for_remarks(share, usual)
        }
        return remarks | ticks | chosen_types(self.options, self.names)

    def _placed_cells(self, place: int) -> "Series":
        """Those of a column that DATA has a place for."""
        cells = self.cells[place]
        return cells if self.is_absent is None else cells[~self.is_absent[:, place]]

    def leave_by_meaning(
        self,
        columns: Sequence[Column],
        places: Sequence[int | None],
        skips: Sequence[Skip],
        quantities: Mapping[int, Array],
    ) -> None:
        """Leave the blanks that are no gaps, and those that cannot be filled.

        places: those of a model's `columns` in the frame. quantities: of each one that it fills.
        """
        for skip in skips:
            if (place := places[skip.place]) is not None:
                is_skipped = skip.holds_in(quantities[skip.gate])
                reason = f"where {skip.condition(columns)}"
                self.plans[place].leave(is_skipped, reason, State.INAPPLICABLE)
        for index, (column, place) in enumerate(zip(columns, places, strict=True)):
            if place is None:
                continue
            plan = self.plans[place]
            if column.kind == TICK_BOX:
                plan.leave(True, "as it is not ticked", State.INAPPLICABLE)
            elif index not in quantities:
                is_empty = not plan.count(State.OBSERVED)
                plan.leave(
                    True, "with nothing to go on" if is_empty else f"as {_KEPT[column.kind]}"
                )
        for place in set(range(len(self.plans))).difference(places):
            self.plans[place].leave(True, "as the model lacks the column")

    def leave_as_asked(self) -> None:
        """Leave the gaps that the options rule out."""
        options = self.options
        if options.columns:
            wanted = places_of("--columns", options.columns, self.names)
            for place in set(range(len(self.plans))).difference(wanted):
                self.plans[place].leave(True, "by --columns")
        for place in places_of("--keep", options.keep or (), self.names):
            self.plans[place].leave(True, "by --keep")
        if options.max_gap is None and options.extrapolate is not False:
            return
        if self.chronology is None:
            option = "--max-gap" if options.max_gap else "--no-extrapolate"
            raise AbpError(f"{option}: the rows have no order. Give --time, or leave it out.")
        longest = longest_gap(options.max_gap, self.chronology) if options.max_gap else np.inf
        longest += min(0.5, SLACK * longest)
        for plan in self.plans:
            if plan.count(State.GAP):
                extents = self.chronology.extents(plan.has(State.OBSERVED))
                if options.extrapolate is False:
                    plan.leave(extents.is_at_an_end, "by --no-extrapolate")
                plan.leave(extents.steps > longest, "by --max-gap")


def _is_varied(cells: "Series") -> bool:
    """Whether its first cells have more than a mark and a blank."""
    distinct = set()
    for cell in itertools.islice(cells, 1000):
        distinct.add(str(cell))
        if len(distinct) > 2:
            return True
    return False


def _finite(values: Array) -> Array:
    return np.asarray(values[np.isfinite(values)])


def _wild_cells(place: int, numbers: Mapping[int, Array]) -> Array:
    """The wild values of one column. A row that is extreme in another too is a giant, and true."""
    values = numbers[place]
    is_wild = wild.wild_values(values)
    if not is_wild.any():
        return is_wild
    is_giant = np.zeros(len(values), bool)
    for other in numbers.keys() - {place}:
        is_giant |= wild.is_extreme(numbers[other]) & _rise_together(
            values, numbers[other], is_wild
        )
    return np.asarray(wild.is_beyond_excuse(values, is_wild) | (is_wild & ~is_giant))


def _rise_together(values: Array, others: Array, is_wild: Array) -> bool:
    is_pair = np.isfinite(values) & np.isfinite(others) & ~is_wild
    ranks = np.array([own[is_pair].argsort().argsort() for own in (values, others)])
    varies = is_pair.sum() > 2 and np.ptp(values[is_pair]) > 0 and np.ptp(others[is_pair] / 2) > 0
    return bool(varies and abs(np.corrcoef(ranks)[0, 1]) > RELATED)
