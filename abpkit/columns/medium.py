"""A table as people have it: each column of numbers, words or dates is a channel."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.columns import frames, telling
from abpkit.columns.column import KEPT, Column
from abpkit.columns.new_rows import sample_frame
from abpkit.columns.options import ColumnOptions
from abpkit.columns.plain_medium import NumberTables, RowSchema
from abpkit.columns.planning import Planner
from abpkit.columns.reading import Reading, read_again, read_first
from abpkit.columns.recoding import Quantities
from abpkit.columns.rows import MixedRows
from abpkit.columns.schema import TableSchema
from abpkit.columns.views import View
from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media.arrays import to_tensor
from abpkit.media.base import Request, Signals, Source, describe, is_frame, numbered
from abpkit.media.folders import find_file
from abpkit.media.formats import Contents, Formats, as_frame
from abpkit.plan.chronology import Chronology
from abpkit.runtime import limits
from abpkit.runtime.errors import AbpError, blaming, quietly
from abpkit.runtime.shard import Shard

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
    telling.show_columns(recoding.columns, planner.plans)
    if spelled := recoding.spelled_rules():
        heading = "Fills obey these rules, which hold in every row that can show it (--no-rules):"
        log.info("\n  ".join([heading, *spelled]))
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
        return self.rows_of(source, *open_table(source, request), request)

    def rows_of(
        self,
        source: Source,
        contents: Contents,
        files: list[Path],
        request: TableRequest,
        chronology: Chronology | None = None,
        view: View | None = None,
    ) -> MixedRows:
        """The rows of some contents, or of a `view` of them. A log's have a `chronology`."""
        given = view.frame if view else contents.values
        frame = frames.without_marker(given, request.formats.missing)
        where = describe(files[0] if files else source)
        limits.check_table(frame.shape, where)
        names = [str(name).strip() for name in frame.columns]
        is_absent = view.is_absent if view else None
        planner = Planner(frame, names, request.options, chronology, is_absent)
        with blaming(where):
            schema, reading = _read(planner, contents, request)
        telling.warn_of(telling.doubts(planner, view), where)
        recoding = reading.recoding
        quantities = reading.quantities
        if request.gaps.files:
            _blank(quantities, recoding.columns, request, where)
        channels = recoding.encode(quantities, with_differences=not request.gaps.simulated)
        values = torch.stack([to_tensor(channel, where) for channel in channels], 1)
        reading = replace(reading, quantities={n: quantities[n] for n in recoding.ruled})
        way_back = (
            None if files else source,
            contents,
            view,
            reading,
            planner.plans,
            request.formats,
        )
        rows = MixedRows(
            Stack([values]), numbered(len(frame)), schema, files, Shard.dealt(len(frame)), *way_back
        )
        rows.count_gaps(values.isnan())
        return rows

    def write(self, sample: Tensor, path: Path, schema: RowSchema, formats: Formats) -> None:
        assert isinstance(schema, TableSchema)
        frame = sample_frame(sample, schema.recoding)
        facts = {"columns": schema.columns, "units": schema.units}
        formats.write_frame(Contents(frame, facts=facts, is_sample=True), path)
