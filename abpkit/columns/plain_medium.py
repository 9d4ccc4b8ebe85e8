"""A table: each row is an example, and each column of numbers a channel."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.columns import telling
from abpkit.columns.options import ColumnOptions
from abpkit.columns.planning import Planner
from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media import plots, sheets
from abpkit.media.arrays import cast, checked
from abpkit.media.base import Medium, Request, Signals, blank, shard_names
from abpkit.media.formats import Contents, Formats, as_frame
from abpkit.media.markers import warn_of_markers
from abpkit.media.names import match
from abpkit.media.schema import Schema
from abpkit.media.sources import Source, describe, is_frame
from abpkit.media.tensors import to_tensor
from abpkit.plan.states import State
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_example
from abpkit.runtime.shard import Shard

MOST_SCREENED = 2**26  # Cells. A larger array may not fit in memory twice.


@dataclass(frozen=True, kw_only=True)
class RowSchema(Schema):
    """The names of a table's columns, if it had a header.

    is_planned: suspect values were kept from training. An earlier release learned from all.
    """

    columns: list[str] | None = None
    is_planned: bool = False

    def fits(self, shape: tuple[int, ...]) -> bool:
        return self.columns is None or len(self.columns) == shape[0]


@dataclass
class NumberRows(Signals[RowSchema]):
    """The rows of one table, whose result is one file of the same kind.

    like: the file that `contents` came from, if it is written back.
    """

    contents: Contents
    formats: Formats
    like: Path | None = None
    order: list[int] | slice = field(default_factory=lambda: slice(None))
    suspects: Array | bool = False  # The cells that stay, although the model did not see them.

    def _own(self, stack: Stack) -> Array:
        """The rows with their columns in DATA's order, and not the model's."""
        return stack[:].numpy()[:, self.order if stack.row_shape[0] > 1 else slice(None)]

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        if observed is None:
            return self._own(results)
        original = np.asarray(self.contents.values)[self.shard.rows.numpy()]
        return np.where(self._own(observed) | self.suspects, original, self._own(results))

    def as_given(self, results: Stack, observed: Stack | None) -> Array:
        if observed is None:
            return self.restore(results, observed)
        original = np.asarray(self.contents.values)[self.shard.rows.numpy()]
        stays = self._own(observed) | self.suspects
        return np.where(stays, original, cast(self._own(results), original.dtype))

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        return [folder / (self.like.name if self.like else "table.npy")]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        values = self.shard.assemble(torch.from_numpy(self.restore(results, observed)))
        if values is None:
            return
        copy = replace(self.contents, values=values.numpy(), missing=None)
        # Text rounds new values, so only those that were kept must read back exactly.
        is_new = True if observed is None else copy.values != np.asarray(self.contents.values)
        kept = replace(copy, missing=np.asarray(is_new))
        self.formats.write(copy, self.paths(folder, True)[0], "tables", self.like, kept)


def _suspects(array: Array, header: list[str] | None, where: str) -> Array:
    """Which of [rows, columns] numbers are wild. A warning names them."""
    if array.dtype.kind == "b" or array.size > MOST_SCREENED:
        return np.zeros(array.shape, bool)
    frame = as_frame(Contents(array, facts={"columns": header}), where).values
    planner = Planner(frame, list(map(str, frame.columns)), ColumnOptions())
    planner.distrust({})
    advice = (text.partition(" To trust")[0] for text in telling.doubts(planner, None))
    telling.warn_of(advice, where)
    return np.column_stack([plan.has(State.SUSPECT) for plan in planner.plans])


class NumberTables(Medium):
    """A CSV file or a two-dimensional array."""

    schema: type[RowSchema] = RowSchema
    noun = "row"
    axes = 0
    suffixes: tuple[str, ...] = (".csv", ".tsv", ".npy")
    ordered = True
    divisible = takes_frames = marks_its_gaps = True

    def read(self, source: Source, request: Request) -> Signals:
        contents, files = request.open(source, "tables")
        if is_frame(source):
            numbers = contents.values.to_numpy(na_value=np.nan)
            contents = Contents(
                checked(numbers.copy(), "DATA"), facts={"columns": list(map(str, contents.values))}
            )
            if request.formats.missing:
                marked = request.formats.missing.masked(contents.values)
                contents = replace(contents, missing=np.ma.getmaskarray(marked))
        elif not files:  # The caller may change the array before the result is asked for.
            contents = Contents(contents.array.copy())
        array = contents.array
        where = describe(files[0] if files else source)
        if array.ndim != 2:
            raise AbpError(f"{where}: shape {array.shape} is not a table's. Give [rows, columns].")
        check_example(array.shape[1:], where)
        header = contents.facts.get("columns")
        learned = request.schema and request.schema.columns
        order = match(learned, header) if header and learned else list(range(array.shape[1]))
        renamed = None in order
        if request.shape and (array.shape[1:] != request.shape or renamed):
            raise AbpError(
                f"{where}: its columns of numbers ({header or array.shape[1]}) are not the "
                f"model's ({learned or request.shape[0]}). Give the same."
            )
        is_planned = request.gaps.expected and (request.schema is None or request.schema.is_planned)
        is_suspect = _suspects(array, header, where) if is_planned else np.zeros(array.shape, bool)
        trusted = np.ma.masked_where(is_suspect, array) if is_suspect.any() else array
        values = to_tensor(trusted, where)[None]
        blanked = request.gaps.blanked(Example(files[0].stem if files else "table", values), where)
        values = (values if blanked is None else blanked)[0]
        if request.shape is None and (empty := values.isnan().all(0).nonzero()).numel():
            raise AbpError(f"{where}: column {int(empty[0]) + 1} has no values. Remove it.")
        for place, column in enumerate(values.T.numpy() if request.shape is None else ()):
            warn_of_markers(header[place] if header else str(place + 1), column[~np.isnan(column)])
        shard = Shard.dealt(len(values), request.group)
        formats = request.formats
        like = next((file for file in files if formats.of(file, "tables").writes_back), None)
        own = Stack([values[shard.rows][:, order]])
        return NumberRows(
            own,
            shard_names(shard),
            RowSchema(columns=header, is_planned=is_planned),
            files,
            shard,
            contents,
            formats,
            like,
            np.argsort(np.array(order)).tolist(),
            is_suspect[shard.rows.numpy()],
            is_suspect=torch.from_numpy(is_suspect.any(1))[shard.rows],
        )

    def stand_in(self, shape: tuple[int, ...], shard: Shard, request: Request) -> Signals:
        names = shard_names(shard)
        return NumberRows(
            blank(shape), names, RowSchema(), [], shard, Contents(None), request.formats
        )

    def write(self, sample: Tensor, path: Path, schema: RowSchema, formats: Formats) -> None:
        facts = {"columns": schema.columns}
        formats.write(Contents(sample.numpy(), facts=facts, is_sample=True), path, "tables")

    def preview(self, rows: dict[str, Tensor], schema: RowSchema) -> Image.Image:
        return sheets.labelled(plots.tables(rows))
