"""One array of examples, in any format that holds arrays."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media import plots, sheets
from abpkit.media.arrays import cast
from abpkit.media.base import Medium, Request, Signals, numbered
from abpkit.media.formats import Contents, Formats
from abpkit.media.schema import Schema
from abpkit.media.sources import Source, describe
from abpkit.media.tensors import to_tensor
from abpkit.model.data_kind import DataKind
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_example
from abpkit.runtime.shard import Shard

SHOWN_VALUES = 128  # Of each example, in a preview.


@dataclass(frozen=True)
class ArraySchema(Schema):
    """Whether the array had a last axis for its channels."""

    has_channels: bool = True

    def arrange(self, signals: Tensor) -> Array:
        values = super().arrange(signals)
        return values if self.has_channels else values[..., 0]

    def fits(self, shape: tuple[int, ...]) -> bool:
        return self.has_channels or shape[0] == 1


@dataclass
class ArraySet(Signals[ArraySchema]):
    """The examples of one array, whose result is one file of the same format."""

    contents: Contents
    formats: Formats

    def restore(self, results: Stack, observed: Stack | None) -> Array:
        values = self.schema.arrange(results[:])
        if observed is None:
            return values
        seen = self.schema.arrange(observed[:].expand(-1, *results.row_shape))
        return np.where(seen, np.asarray(self.contents.values), values)

    def as_given(self, results: Stack, observed: Stack | None) -> Array:
        original = np.asarray(self.contents.values)
        values = self.restore(results, observed)
        return np.where(values == original, original, cast(values, original.dtype))

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        like = self._like if filled else None
        return [folder / (like.name if like else "examples.npy")]

    @property
    def _like(self) -> Path | None:
        """The file of DATA, if its format can be written back."""
        return next((x for x in self.files if self.formats.of(x, "arrays").writes_back), None)

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        (path,) = self.paths(folder, observed is not None)
        if observed is None:
            return self.formats.write(Contents(self.restore(results, None)), path, "arrays")
        copy = replace(self.contents, values=self.as_given(results, observed), missing=None)
        self.formats.write(copy, path, "arrays", self._like)


class Arrays(Medium):
    """The medium of a plugin's kind, which is its `part`."""

    schema = ArraySchema
    ordered = True

    def __init__(self, part: DataKind) -> None:
        self.part = part
        self.noun = part.noun
        self.axes = part.axes
        self.suffixes = (*part.suffixes, ".npy")

    def read(self, source: Source, request: Request) -> Signals:
        contents, files = request.open(source, "arrays")
        if not files:  # The caller may change the array before the result is asked for.
            contents = Contents(contents.array.copy())
        array = contents.array
        where = describe(source)
        if array.ndim - self.axes not in (1, 2):
            raise AbpError(
                f"{where}: an array of shape {array.shape} is not {self.noun}s. Give one axis for "
                f"them, then {self.axes} for each, and then any channels."
            )
        check_example(array.shape[1:], where)
        schema = ArraySchema(has_channels=array.ndim == self.axes + 2)
        values = to_tensor(array if schema.has_channels else array[..., None], where).movedim(-1, 1)
        if request.shape and values.shape[1:] != request.shape:
            raise AbpError(f"{where}: its {self.noun}s are not the model's size. Give the same.")
        names = numbered(len(values))
        examples = (Example(name, one) for name, one in zip(names, values, strict=True))
        own = Stack([torch.stack([_with_gaps(example, request, where) for example in examples])])
        shard = Shard.dealt(len(names))
        return ArraySet(own, names, schema, files, shard, contents, request.formats)

    def write(self, sample: Tensor, path: Path, schema: ArraySchema, formats: Formats) -> None:
        formats.write(Contents(schema.arrange(sample), is_sample=True), path, "arrays")

    def preview(self, rows: dict[str, Tensor], schema: ArraySchema) -> Image.Image:
        stride = -(-next(iter(rows.values()))[0].numel() // SHOWN_VALUES)
        rows = {label: row.flatten(1)[:, ::stride] for label, row in rows.items()}
        return sheets.labelled(plots.tables(rows))


def _with_gaps(example: Example, request: Request, where: str) -> Tensor:
    blanked = request.gaps.blanked(example, where)
    return example.values if blanked is None else blanked
