"""A table as people have it: each column of numbers, words or dates is a channel."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.columns import telling
from abpkit.columns.column import KEPT, Column
from abpkit.columns.new_rows import sample_frame
from abpkit.columns.opening import open_table
from abpkit.columns.options import ColumnOptions
from abpkit.columns.plain_medium import NumberTables, RowSchema
from abpkit.columns.planned import PlannedTable
from abpkit.columns.planning import Planner
from abpkit.columns.reading import Reading, read_again, read_first
from abpkit.columns.recoding import Quantities
from abpkit.columns.rows import MixedRows
from abpkit.columns.schema import TableSchema
from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media.base import Request, Signals, numbered
from abpkit.media.folders import find_file
from abpkit.media.formats import Contents, Formats
from abpkit.media.sources import Source, is_frame
from abpkit.media.tensors import to_tensor
from abpkit.runtime.errors import AbpError, blaming, quietly
from abpkit.runtime.shard import Shard

TableRequest = Request[ColumnOptions, TableSchema]


def has_words_to_fill(source: Source | None, formats: Formats) -> bool:
    """Whether a model of plain numbers would leave gaps in DATA, or could not take it at all."""
    if is_frame(source):
        return np.asarray(source).dtype.kind not in "biuf"
    if not isinstance(source, Path) or formats.holds_an_array(source):
        return False
    with quietly():  # Reading proper says the same.
        frame = formats.read_frame(find_file(source, "tables", formats)).values
    return bool(frame.select_dtypes(exclude="number").isna().to_numpy().any())


def _check_units(own: dict[str, str], wanted: dict[str, str]) -> None:
    """Refuse columns that spell another unit with each number than the model learned."""
    for name in sorted(own.keys() & wanted.keys()):
        if own[name] != wanted[name]:
            raise AbpError(
                f"column '{name}' is in {own[name]}, and the model learned it in {wanted[name]}. "
                "Convert it."
            )


def _blank(quantities: Quantities, columns: list[Column], request: Request, where: str) -> None:
    """Where a mask file says so. That has a column for each one that is learned."""
    places = [place for place, column in enumerate(columns) if column.kind not in KEPT]
    values = torch.from_numpy(np.column_stack([quantities[place] for place in places])).float()
    blanked = request.gaps.blanked(Example(Path(where).stem, values[None]), where)
    for index, place in enumerate(places if blanked is not None else ()):
        assert blanked is not None
        quantities[place] = np.where(blanked[0, :, index].isnan(), np.nan, quantities[place])


def _read(
    planner: Planner, contents: Contents, request: TableRequest
) -> tuple[TableSchema, Reading]:
    has_header = bool(contents.facts.get("columns"))
    units = contents.facts.get("units", {})
    if schema := request.schema:
        _check_units(units, schema.units)
        by_name = has_header and bool(schema.columns)
        return schema, read_again(planner, schema.recoding, by_name, schema.is_planned)
    reading = read_first(planner, with_differences=not request.gaps.simulated)
    recoding = reading.recoding
    telling.show_plan(recoding, planner.plans)
    schema = TableSchema(
        columns=planner.names if has_header else None,
        types=recoding.columns,
        rules=recoding.rules,
        extras=recoding.extras,
        skips=recoding.skips,
        units=units,
        is_planned=True,
    )
    return schema, reading


class MixedTables(NumberTables):
    """CSV, a workbook, Parquet, a data frame or an array."""

    schema: type[TableSchema] = TableSchema
    suffixes = (*NumberTables.suffixes, ".xlsx", ".parquet")
    divisible = False
    replicated = True

    def read(self, source: Source, request: Request) -> Signals:
        opened = open_table(source, request.formats, request.options)
        return self.rows_of(source, PlannedTable.of(opened, request.options), request)

    def rows_of(self, source: Source, table: PlannedTable, request: TableRequest) -> MixedRows:
        """Complete a table's plan, and give its rows as the model's channels."""
        opened = table.opened
        where = opened.where
        options = request.options
        with blaming(where):
            if options.flags or options.intervals:
                opened.check_can_add("columns", "--flags" if options.flags else "--intervals")
            schema, reading = _read(table.planner, opened.contents, request)
        telling.warn_of(telling.doubts(table.planner, table.view), where)
        recoding = reading.recoding
        quantities = reading.quantities
        if request.gaps.files:
            _blank(quantities, recoding.columns, request, where)
        channels = recoding.encode(quantities, with_differences=not request.gaps.simulated)
        values = torch.stack([to_tensor(channel, where) for channel in channels], 1)
        reading = replace(reading, quantities={n: quantities[n] for n in recoding.ruled})
        given = None if opened.files else source
        count = len(values)
        common = Stack([values]), numbered(count), schema, opened.files, Shard.dealt(count)
        rows = MixedRows(*common, given, table, reading, request.formats)
        rows.doubts = opened.doubts
        rows.wants_spread = bool(options.intervals)
        rows.count_gaps(values.isnan())
        return rows

    def write(self, sample: Tensor, path: Path, schema: RowSchema, formats: Formats) -> None:
        assert isinstance(schema, TableSchema)
        frame = sample_frame(sample, schema.recoding)
        facts = {"columns": schema.columns, "units": schema.units}
        formats.write_frame(Contents(frame, facts=facts, is_sample=True), path)
