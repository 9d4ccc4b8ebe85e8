"""A table as people have it: each column of numbers, words or dates is a channel."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from abpkit.columns import frames
from abpkit.columns.column import ANGLE, KEPT, KINDS, Column
from abpkit.columns.column_types import describe_column
from abpkit.columns.new_rows import sample_frame
from abpkit.columns.plain_medium import NumberTables, RowSchema
from abpkit.columns.recoding import Quantities, describe_extras
from abpkit.columns.rows import MixedRows
from abpkit.columns.rules import Rules, find_rules
from abpkit.columns.schema import ColumnOptions, TableSchema
from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media.arrays import Array, to_tensor
from abpkit.media.base import Request, Signals, Source, describe, is_frame, numbered
from abpkit.media.folders import find_file
from abpkit.media.formats import Contents, Formats, as_frame
from abpkit.media.names import match
from abpkit.runtime import limits
from abpkit.runtime.errors import AbpError, AbpWarning, blaming, quietly, unknown_name
from abpkit.runtime.shard import Shard

if TYPE_CHECKING:
    from pandas import DataFrame, Series

LISTED_COLUMNS = 40

TableRequest = Request[ColumnOptions, TableSchema]

log = logging.getLogger("abpkit")


def open_table(source: Source, request: Request) -> tuple[Contents, list[Path]]:
    if not isinstance(source, Path):
        contents = Contents(source.copy(), facts={"columns": is_frame(source)})
        return contents if is_frame(source) else as_frame(contents, "DATA"), []
    path = source if request.is_array(source) else find_file(source, "tables", request.formats)
    return request.formats.read_frame(path), [path]


def has_words_to_fill(source: Source | None, formats: Formats) -> bool:
    """Whether a model of plain numbers would leave gaps in DATA, or could not take it at all."""
    if is_frame(source):
        return np.asarray(source).dtype.kind not in "biuf"
    if not isinstance(source, Path) or formats.holds_an_array(source):
        return False
    with quietly():  # Reading proper says the same.
        frame = formats.read_frame(find_file(source, "tables", formats)).values
    return bool(frame.select_dtypes(exclude="number").isna().to_numpy().any())


def _chosen_types(names: list[str], wishes: Sequence[str]) -> dict[int, str]:
    chosen = {}
    for wish in wishes:
        name, _, kind = wish.rpartition("=")
        if kind not in KINDS:
            raise unknown_name(f"--type {wish}", kind, KINDS, "Write NAME=TYPE, with")
        if (place := match([name], names)[0]) is None:
            raise unknown_name("--type", name, names, "The columns")
        chosen[place] = kind
    return chosen


def _describe(frame: "DataFrame", names: list[str], request: TableRequest) -> TableSchema:
    """The columns' types, their rules, and the extra channels that those bring."""
    chosen = _chosen_types(names, request.options.types or ())
    columns = [
        describe_column(name, frame.iloc[:, n], chosen.get(n)) for n, name in enumerate(names)
    ]
    if all(column.kind in KEPT for column in columns):
        raise AbpError("it has only identifiers and free text. Name a column's --type.")
    rules = Rules()
    if request.options.rules is not False:
        rules, columns = find_rules(frame, columns, chosen)
    _show(columns, frame.isna().sum().tolist(), rules)
    sources = {n for n, x in enumerate(columns) if x.kind == ANGLE}
    sources |= {place for order in rules.orders for place in order.places}
    quantities = {place: columns[place].quantities(frame.iloc[:, place]) for place in sources}
    extras = describe_extras(columns, quantities, rules, not request.gaps.simulated)
    return TableSchema(types=columns, rules=rules, extras=extras)


def _show(columns: list[Column], gaps: list[int], rules: Rules) -> None:
    rows = [("column", "type", "gaps")]
    looked_up = {place for lookup in rules.lookups for place in lookup.places[1:]}
    for place, column in enumerate(columns[:LISTED_COLUMNS]):
        is_left = column.kind in KEPT and gaps[place] and place not in looked_up
        note = ", left as they are" if is_left else ""
        note += "; it has limits of detection" if column.limits else ""
        rows.append((column.name[:30], column.kind, f"{gaps[place]:,}{note}"))
    width = max(len(row[0]) for row in rows)
    lines = [f"{name:{width}}  {kind:10}  {count}" for name, kind, count in rows]
    log.info("\n".join(lines + ["..."] * (len(columns) > LISTED_COLUMNS)))
    if spelled := rules.spelled(columns):
        heading = "Fills obey these rules, which hold in every row that can show it (--no-rules):"
        log.info("\n  ".join([heading, *spelled]))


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


def _check_units(own: dict[str, str], wanted: dict[str, str]) -> None:
    """Refuse columns that spell another unit with each number than the model learned."""
    for name in sorted(own.keys() & wanted.keys()):
        if own[name] != wanted[name]:
            raise AbpError(
                f"column '{name}' is in {own[name]}, and the model learned it in {wanted[name]}. "
                "Convert it."
            )


def _warn_if_far(column: Column, quantities: Array, where: str) -> None:
    known = quantities[~np.isnan(quantities)]
    if column.levels or column.date_format or not len(known) or column.high == column.low:
        return
    middle = float(np.median(known))
    if max(column.low - middle, middle - column.high) > column.high - column.low:
        warnings.warn(
            f"{where}: column '{column.name}' is about {middle:g}, and the model learned "
            f"{column.low:g} to {column.high:g}. If its units differ, convert it.",
            AbpWarning,
            stacklevel=1,
        )


def _read_column(column: Column, cells: "Series", where: str, is_new: bool) -> tuple[Array, Array]:
    """A column's quantities, and the rows that hold something else. It may be new to a model."""
    quantities = column.quantities(cells)
    strange = np.flatnonzero(np.isnan(quantities) & cells.notna().to_numpy())
    if column.kind in KEPT:
        return quantities, strange
    if is_new:
        _warn_if_far(column, quantities, where)
    if len(strange):
        message = f"{where}: '{cells.iloc[strange[0]]}' is new to column '{column.name}'."
        warnings.warn(f"{message} It is kept, and not used.", AbpWarning, 1)
    return quantities, strange


def _blank(quantities: Quantities, columns: list[Column], request: Request, where: str) -> None:
    """Where a mask file says so. That has a column for each one that is learned."""
    places = [place for place, column in enumerate(columns) if column.kind not in KEPT]
    values = torch.from_numpy(np.column_stack([quantities[place] for place in places])).float()
    blanked = request.gaps.blanked(Example(Path(where).stem, values[None]), where)
    for index, place in enumerate(places if blanked is not None else ()):
        assert blanked is not None
        quantities[place] = np.where(blanked[0, :, index].isnan(), np.nan, quantities[place])


class MixedTables(NumberTables):
    """CSV, a workbook, Parquet, a data frame or an array."""

    schema: type[TableSchema] = TableSchema
    suffixes = (*NumberTables.suffixes, ".xlsx", ".parquet")
    divisible = False
    replicated = True

    def read(self, source: Source, request: Request) -> Signals:
        return self.rows_of(source, *open_table(source, request), request)

    def rows_of(
        self, source: Source, contents: Contents, files: list[Path], request: TableRequest
    ) -> MixedRows:
        frame = frames.without_marker(contents.values, request.formats.missing)
        where = describe(files[0] if files else source)
        limits.check_table(frame.shape, where)
        names = [str(name).strip() for name in frame.columns]
        has_header = bool(contents.facts.get("columns"))
        units = contents.facts.get("units", {})
        with blaming(where):
            schema = request.schema or replace(
                _describe(frame, names, request), columns=names if has_header else None, units=units
            )
            _check_units(units, schema.units)
            places = _places(schema.types, names, has_header and bool(schema.columns))
        recoding = schema.recoding
        quantities = {index: np.full(len(frame), np.nan) for index in recoding.places}
        strange = {}
        for index in recoding.places:
            if (place := places[index]) is not None:
                quantities[index], strange[index] = _read_column(
                    recoding.columns[index], frame.iloc[:, place], where, bool(request.schema)
                )
        if request.gaps.files:
            _blank(quantities, recoding.columns, request, where)
        channels = recoding.encode(quantities, with_differences=not request.gaps.simulated)
        values = torch.stack([to_tensor(channel, where) for channel in channels], 1)
        known = {index: quantities[index] for index in recoding.rules.places}
        way_back = None if files else source, contents, places, known, strange, request.formats
        return MixedRows(
            Stack([values]), numbered(len(frame)), schema, files, Shard.dealt(len(frame)), *way_back
        )

    def write(self, sample: Tensor, path: Path, schema: RowSchema, formats: Formats) -> None:
        assert isinstance(schema, TableSchema)
        frame = sample_frame(sample, schema.recoding)
        facts = {"columns": schema.columns, "units": schema.units}
        formats.write_frame(Contents(frame, facts=facts, is_sample=True), path)
