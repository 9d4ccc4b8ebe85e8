"""A table: each row is an example, and each column of numbers a channel."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media import plots, sheets
from abpkit.media.arrays import Array, as_array, is_array, to_tensor, write_array
from abpkit.media.base import Facts, Medium, Request, Signals, Source, blank, describe, share_names
from abpkit.media.folders import find_file
from abpkit.media.tables.dialect import Dialect, write_lines
from abpkit.media.tables.files import Table, read_table
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_example
from abpkit.runtime.shard import Share


@dataclass
class Rows(Signals):
    """The rows of one table, whose result is one file of the same kind."""

    original: Array  # At its own precision.
    table: Table | None = None

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        if observed is None:
            return results[:].numpy()
        return np.where(observed[:].numpy(), self.original, results[:].numpy())

    def paths(self, folder: Path) -> list[Path]:
        return [folder / (self.files[0].name if self.files else "table.npy")]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        assert self.share
        own, path = torch.from_numpy(self.restore(results, observed)), self.paths(folder)[0]
        kept = torch.zeros(own.shape, dtype=torch.bool) | (observed is not None and observed[:])
        values, changed = self.share.assemble(own), self.share.assemble(~kept)
        if values is None or changed is None:
            return
        if self.table is None:
            write_array(values.numpy(), path)
        else:
            self.table.write(values.numpy(), changed.numpy(), path)


class Tables(Medium):
    """A CSV file or a two-dimensional array."""

    noun = "row"
    axes = 0
    suffixes = (".csv", ".tsv", ".npy")
    ordered = True
    divisible = True

    def read(self, source: Source, request: Request) -> Signals:
        table = None
        if isinstance(source, Path) and not is_array(source):
            source = find_file(source, "tables")
            table = read_table(source)
        array, where = table.numbers() if table else as_array(source), describe(source)
        if array.ndim != 2:
            raise AbpError(f"{where}: shape {array.shape} is not a table's. Give [rows, columns].")
        check_example(array.shape[1:], where)
        header = table.header if table else None
        learned = request.facts.get("columns")
        renamed = header and learned and header != learned
        if request.shape and (array.shape[1:] != request.shape or renamed):
            raise AbpError(
                f"{where}: its columns of numbers ({header or array.shape[1]}) are not the "
                f"model's ({learned or request.shape[0]}). Give the same, in the same order."
            )
        files = [source] if isinstance(source, Path) else []
        values = to_tensor(array, where)
        gaps = request.find_gaps(Example(files[0].stem if files else "table", values[None]), where)
        if gaps is not None:
            values = values.masked_fill(gaps[0], torch.nan)
        if request.shape is None and (empty := values.isnan().all(0).nonzero()).numel():
            raise AbpError(f"{where}: column {int(empty[0]) + 1} has no values. Remove it.")
        share, facts = Share.dealt(len(values), request.team), {"columns": header}
        own, original = Stack([values[share.rows]]), array[share.rows.numpy()]
        return Rows(own, share_names(share), facts, files, original, table, share=share)

    def allows(self, shape: tuple[int, ...], facts: Facts) -> bool:
        columns = facts["columns"]
        return columns is None or (isinstance(columns, list) and len(columns) == shape[0])

    def stand_in(self, shape: tuple[int, ...], share: Share, request: Request) -> Signals:
        names = share_names(share)
        return Rows(blank(shape), names, {"columns": None}, [], np.empty(0), share=share)

    def write(self, sample: Tensor, path: Path, facts: Facts) -> None:
        if path.suffix.lower() == ".npy":
            write_array(sample.numpy(), path)
            return
        dialect = Dialect(delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        lines = [[dialect.spell(value) for value in row] for row in sample.tolist()]
        write_lines([facts["columns"], *lines] if facts["columns"] else lines, dialect, path)

    def preview(self, rows: dict[str, Tensor], facts: Facts) -> Image.Image:
        everything = torch.cat([row for label, row in rows.items() if label != "spread"])
        centre = everything.nanmean(0)
        spread = (everything - centre).square().nanmean(0).sqrt().clamp(min=1e-12)
        if "spread" in rows:  # From darkest at none to brightest at a column's own spread.
            rows = rows | {"spread": centre + 5 * rows["spread"] - 2.5 * spread}
        return sheets.labelled(
            {label: plots.table(row, centre, spread) for label, row in rows.items()}
        )
