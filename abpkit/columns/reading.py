"""From a frame to the types, the rules and the quantities of its columns, under one plan."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from abpkit.columns.bounding import MEASURED, bounded
from abpkit.columns.column import KEPT, Column
from abpkit.columns.column_types import describe_column
from abpkit.columns.options import chosen_ranges
from abpkit.columns.planning import Planner
from abpkit.columns.recoding import Quantities, Recoding, describe_extras
from abpkit.columns.rules import Rules, find_rules
from abpkit.columns.skips import find_skips
from abpkit.media.names import match
from abpkit.plan.quantities import TOTAL
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, AbpWarning

if TYPE_CHECKING:
    from pandas import Series

FEWEST_WIDE = 100  # Columns.
MOSTLY_SKEWED = 0.3  # Of the columns.
WIDE_REACH = 0.5


@dataclass(frozen=True)
class Reading:
    """What a table's cells are to a model.

    places: each of the model's columns' among the frame's, if it is there.
    strange: for each column, the rows that hold something which the model does not know.
    """

    recoding: Recoding
    places: list[int | None]
    quantities: Quantities
    strange: dict[int, Array]


def read_first(planner: Planner, with_differences: bool) -> Reading:
    """Read the table that a model is to learn from, and complete its plan."""
    types = planner.types()
    planner.distrust(types)
    table = planner.trusted()
    recoding = _describe(table, planner, types, with_differences)
    return _read(table, planner, recoding, list(range(len(planner.names))), is_new=False)


def read_again(planner: Planner, recoding: Recoding, by_name: bool, distrusts: bool) -> Reading:
    """Read a table as a model's own was read, and complete its plan."""
    places = _places(recoding.columns, planner.names, by_name)
    if distrusts:
        pairs = zip(recoding.columns, places, strict=True)
        known = {place: column.kind for column, place in pairs if place is not None}
        planner.distrust(dict.fromkeys(range(len(planner.names)), KEPT[0]) | known)
    return _read(planner.trusted(), planner, recoding, places, is_new=True)


def _describe(
    table: Sequence["Series"], planner: Planner, types: Mapping[int, str], with_differences: bool
) -> Recoding:
    """The columns' types, their rules, and the extra channels that those bring."""
    ranges = chosen_ranges(planner.options, planner.names)
    columns = []
    for place, name in enumerate(planner.names):
        cells, chosen = table[place], types.get(place)
        column = describe_column(name, cells, chosen)
        columns.append(bounded(column, cells, chosen, ranges.get(place), planner.chronology))
    is_wide = len(columns) > max(len(planner.frame), FEWEST_WIDE)
    if is_wide:
        columns = _of_a_wide_table(columns, table, types)
    if all(column.kind in KEPT for column in columns):
        raise AbpError("it has only identifiers and free text. Name a column's --type.")
    # Among more columns than rows, some would obey a rule by chance.
    has_rules = planner.options.rules is not False and not is_wide
    rules = Rules()
    if has_rules:
        rules, columns = find_rules(table, columns, types)
    quantities = {
        place: column.quantities(table[place])
        for place, column in enumerate(columns)
        if column.kind not in KEPT or place in rules.places
    }
    skips = []
    if has_rules and planner.is_absent is None:
        modelled = {n: own for n, own in quantities.items() if columns[n].kind not in KEPT}
        order = planner.chronology.order if planner.chronology else None
        skips = find_skips(modelled, columns, order)
    extras = describe_extras(columns, quantities, rules, with_differences)
    return Recoding(columns, rules, extras, skips)


def _of_a_wide_table(
    columns: list[Column], table: Sequence["Series"], types: Mapping[int, str]
) -> list[Column]:
    """So few rows show little of a column's range, and some columns look skewed by chance."""
    is_chance = np.mean([column.kind == "skewed" for column in columns]) < MOSTLY_SKEWED
    widened = []
    for place, column in enumerate(columns):
        own = column
        if is_chance and column.kind == "skewed" and not (place in types or column.limits):
            own = describe_column(column.name, table[place], "real")
        is_measured = own.kind in MEASURED and not own.values
        widened.append(replace(own, bounds=column.bounds, reach=WIDE_REACH * is_measured))
    return widened


def _read(
    table: Sequence["Series"],
    planner: Planner,
    recoding: Recoding,
    places: list[int | None],
    is_new: bool,
) -> Reading:
    quantities = {index: np.full(len(planner.frame), np.nan) for index in recoding.places}
    strange = {}
    for index in recoding.places:
        if (place := places[index]) is not None:
            column = recoding.columns[index]
            quantities[index], strange[index] = _read_column(column, table[place], is_new)
    fillable = {index: quantities[index] for index in recoding.fillable}
    planner.leave_by_meaning(recoding.columns, places, recoding.skips, fillable)
    planner.leave_as_asked()
    return Reading(recoding, places, quantities, strange)


def _places(columns: list[Column], names: list[str], by_name: bool) -> list[int | None]:
    """The places of the model's columns among new DATA's."""
    wanted = [column.name for column in columns]
    if not by_name:
        numbers = [column.name for column in columns if column.numeric]
        if len(names) not in (len(wanted), len(numbers)):
            raise AbpError(
                f"its {len(names)} columns are not the model's. Give {', '.join(wanted)}."
            )
        names = wanted if len(names) == len(wanted) else numbers
    places = match(wanted, names)
    pairs = [(x.name, n) for x, n in zip(columns, places, strict=True) if x.kind not in KEPT]
    if absent := [name for name, place in pairs if place is None]:
        if 2 * len(absent) > len(pairs):
            raise AbpError(
                f"its columns are not the model's: it lacks {', '.join(absent)}. Add them."
            )
        warnings.warn(f"DATA lacks {', '.join(absent)}, so the fills do without.", AbpWarning, 1)
    return places


def _warn_if_far(column: Column, quantities: Array) -> None:
    known = quantities[~np.isnan(quantities)]
    if column.kind == TOTAL:
        return
    if column.levels or column.date_format or not len(known) or column.high == column.low:
        return
    middle = float(np.median(known))
    if max(column.low - middle, middle - column.high) > column.high - column.low:
        warnings.warn(
            f"DATA: column '{column.name}' is about {middle:g}, and the model learned "
            f"{column.low:g} to {column.high:g}. If its units differ, convert it.",
            AbpWarning,
            stacklevel=1,
        )


def _read_column(column: Column, cells: "Series", is_new: bool) -> tuple[Array, Array]:
    """A column's quantities, and the rows that hold something else. It may be new to a model."""
    quantities = column.quantities(cells)
    strange = np.flatnonzero(np.isnan(quantities) & cells.notna().to_numpy())
    if column.kind in KEPT:
        return quantities, strange
    if is_new:
        _warn_if_far(column, quantities)
    if len(strange):
        message = f"DATA: '{cells.iloc[strange[0]]}' is new to column '{column.name}'."
        warnings.warn(f"{message} It is kept, and not used.", AbpWarning, 1)
    return quantities, strange
