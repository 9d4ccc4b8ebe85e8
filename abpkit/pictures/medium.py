"""Sets of pictures: a folder, one file, or an array."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media import sheets
from abpkit.media.base import Gaps, Medium, Restored, Signals, blank, shard_names
from abpkit.media.formats import Contents, Formats
from abpkit.media.pixels import ORDINARY, Coding, as_shades, needs_16_bits, to_pixels
from abpkit.media.sources import Source, describe
from abpkit.pictures.schema import PictureSchema
from abpkit.pictures.sources import FilePictures, PictureRequest, PictureSource
from abpkit.pictures.stacks import ArrayPictures
from abpkit.pictures.upsampling import Upsampler
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.shard import Shard
from abpkit.signals import resizing

WHITEST_SPREAD = 0.25  # The standard deviation that a map of spread shows as white.


@dataclass
class PictureSet(Signals[PictureSchema]):
    source: PictureSource
    gaps: Gaps
    fit: str

    @cached_property
    def upsampler(self) -> Upsampler:
        learned = (module for module in self.learned if isinstance(module, Upsampler))
        return next(learned, None) or Upsampler()

    def at_own_size(self) -> Iterator[Tensor]:
        return (_prepared(example, self.gaps, "DATA") for example in self.source)

    def _inputs(self, results: Stack, observed: Stack) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for row, (result, seen, example) in enumerate(
            zip(results, observed, self.source, strict=True)
        ):
            self.report(row / len(results))
            yield result, ~seen, _prepared(example, self.gaps, "DATA")

    def _finished(self, results: Stack, observed: Stack | None) -> Iterator[tuple[Tensor, bool]]:
        if observed is None:
            return ((result, False) for result in results)
        key = 0.0 if results is self.results else 1 + float(results[:1].sum())
        return (
            (self.upsampler.paste(result, hidden, picture, self.fit, key), needs_16_bits(picture))
            for result, hidden, picture in self._inputs(results, observed)
        )

    def _spreads(self, spread: Stack, observed: Stack | None) -> Iterator[Tensor]:
        if observed is None:
            return iter(spread)
        return (self.upsampler.paste_spread(*p, self.fit) for p in self._inputs(spread, observed))

    def restore(self, results: Stack, observed: Stack | None) -> Restored:
        pictures = (picture for picture, _ in self._finished(results, observed))
        return _stacked(self.source.restore(pictures, observed is not None))

    def as_given(self, results: Stack, observed: Stack | None) -> Restored:
        if observed is None or not isinstance(self.source, ArrayPictures):
            return self.restore(results, observed)
        return self.source.like_input(picture for picture, _ in self._finished(results, observed))

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Restored:
        width = self.source.coding.span.width.astype(np.float32)
        return _stacked(width * x.movedim(0, -1).numpy() for x in self._spreads(spread, observed))

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        return self.source.paths(self.names, folder, filled)

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        filled = observed is not None
        self.source.write(self._finished(results, observed), self.paths(folder, filled), filled)

    def save_alone(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        if observed is None or not isinstance(self.source, ArrayPictures):
            return self.save(results, observed, folder)
        pictures = (picture for picture, _ in self._finished(results, observed))
        self.source.write_whole(pictures, self.paths(folder, True)[-1])

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        paths = self.paths(folder, False)
        plain = copy.copy(self.source)
        if paths[0].suffix == ".npy":  # In the data's units, as no picture could show them all.
            values = self.restore_spread(spread, observed)
            return self.source.formats.write(Contents(values), paths[0], "arrays")
        plain.coding = ORDINARY
        plain.write(
            ((_spread_as_shades(x), False) for x in self._spreads(spread, observed)), paths, False
        )


def _stacked(pictures: Iterator[Array]) -> Restored:
    arrays = list(pictures)
    return np.stack(arrays) if len({array.shape for array in arrays}) == 1 else arrays


def _spread_as_shades(spread: Tensor) -> Tensor:
    return spread.square().mean(-3, keepdim=True).sqrt() / WHITEST_SPREAD


def _prepared(example: Example, gaps: Gaps, where: str) -> Tensor:
    """The picture with NaN in its gaps. If it can have none, transparency shows white."""
    values = gaps.blanked(example, where)
    if values is None:
        values = example.values
        if example.alpha is not None and not gaps.expected:
            values = 1 + example.alpha * (values - 1)
    if (values - 0.5).abs().gt(0.5 + 1e-3).any():
        raise AbpError(
            f"{where}: '{example.name}' has values outside [0, 1]. Scale them, or give one array."
        )
    return values


class Pictures(Medium):
    """Pictures of one kind of thing."""

    schema: type[PictureSchema] = PictureSchema
    noun = "picture"
    axes = 2
    suffixes: tuple[str, ...] = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".bmp", ".gif")
    bounded = True
    divisible = True
    single = False  # Whether an array of three axes may be one picture in colour.
    sides = (8, 256)
    area = 256 * 256

    def default_size(self, height: int, width: int) -> tuple[int, int]:
        """The model's size, given the first input's."""
        return 64, 64

    def open(self, source: Source, request: PictureRequest) -> PictureSource:
        if request.is_array(source):
            return ArrayPictures(source, self.single, request)
        assert isinstance(source, Path)
        return FilePictures(source, request)

    def read(self, source: Source, request: PictureRequest) -> PictureSet:
        """Bring every picture to one size and one number of channels."""
        pictures = self.open(source, request)
        gaps = request.gaps
        options = request.options
        # Cropping would leave the gaps near the edges without an answer from the model.
        fit = options.fit or ("stretch" if gaps.expected else "crop")
        size = request.shape[1:] if request.shape else options.size
        names: list[str] = []
        values = Stack()
        missing = 0.0
        for example in pictures:
            original = _prepared(example, gaps, describe(source))
            size = self.checked_size(size or self.default_size(*original.shape[1:]))
            if not names and len(pictures.files) > 1:
                request.preflight((len(original), *size))
            names.append(example.name)
            missing += float(original.isnan().float().mean()) if gaps.expected else 0
            picture = resizing.shrink(original, size, fit)
            if (
                request.shape
                and {len(picture), request.shape[0]} - {1, 3}
                and len(picture) != request.shape[0]
            ):
                raise AbpError(
                    f"{describe(source)}: it has {len(picture)} channels, and the model has "
                    f"{request.shape[0]}. Give the same."
                )
            if request.shape:
                picture = resizing.with_channels(picture, request.shape[0])
            resized = picture.shape != original.shape
            if options.rounded and resized and not needs_16_bits(original):
                picture = (picture * 255).round_().div_(255)
            values.append(picture[None])
        values = values.widened(int(request.group.max(values.row_shape[0])))
        shard = Shard.of(pictures.places, request.group)
        way_back = (gaps, fit)
        missing /= len(names)
        return PictureSet(
            values,
            names,
            pictures.schema,
            pictures.files,
            shard,
            pictures,
            *way_back,
            missing=missing,
        )

    def checked_size(self, size: tuple[int, ...]) -> tuple[int, ...]:
        low, high = self.sides
        if not all(low <= side <= high for side in size):
            raise AbpError(
                f"--size: {size[1]}x{size[0]} is out of range. Give {low} to {high} pixels a side."
            )
        if math.prod(size) > self.area:
            raise AbpError(
                f"--size: {size[1]}x{size[0]} is too large. Give up to {self.area:,} pixels."
            )
        return size

    def allows(self, shape: tuple[int, ...]) -> bool:
        fits = all(self.sides[0] <= side <= self.sides[1] for side in shape[1:])
        return super().allows(shape) and fits and math.prod(shape[1:]) <= self.area

    def stand_in(self, shape: tuple[int, ...], shard: Shard, request: PictureRequest) -> Signals:
        self.checked_size(shape[1:])
        source = PictureSource(request)
        source.places = shard.rows.tolist()
        source.is_viewable = shape[0] in (1, 3)
        schema = request.schema or self.schema()
        source.coding = Coding(schema.span, raw=schema.levels is None)
        way_back = source, Gaps(), "stretch"
        return PictureSet(blank(shape), shard_names(shard), schema, [], shard, *way_back)

    def write(self, sample: Tensor, path: Path, schema: PictureSchema, formats: Formats) -> None:
        if len(sample) not in (1, 3):
            raise AbpError(f"{path}: no picture has {len(sample)} channels. Use Python's values.")
        formats.write(
            Contents(to_pixels(as_shades(sample, schema.span)), is_sample=True), path, "pictures"
        )

    def preview(self, rows: dict[str, Tensor], schema: PictureSchema) -> Image.Image:
        rows = {label: row[:, : 3 if row.shape[1] > 2 else 1] for label, row in rows.items()}
        if "spread" in rows:
            rows = rows | {"spread": _spread_as_shades(rows["spread"])}
        return sheets.labelled(
            {label: sheets.strip(row, 1 + (label == "samples")) for label, row in rows.items()}
        )
