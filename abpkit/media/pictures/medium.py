"""Sets of pictures: a folder, one file, or an array."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media import sheets
from abpkit.media.arrays import Array, is_array
from abpkit.media.base import Facts, Medium, Request, Signals, Source, blank, describe, share_names
from abpkit.media.folders import find_files
from abpkit.media.pictures import resizing
from abpkit.media.pictures.files import WRITABLE, needs_16_bits, write_deep_png, write_picture
from abpkit.media.pictures.readers import ArrayReader, FileReader
from abpkit.runtime.errors import AbpError
from abpkit.runtime.shard import Share

WHITEST_SPREAD = 0.25  # The standard deviation that a map of spread shows as white.
Reader = Callable[[], Iterator[Example]]


@dataclass
class PictureSet(Signals):
    """Pictures, whose results are one PNG each."""

    originals: Reader
    fit: str

    def finished(self, results: Stack, observed: Stack | None) -> Iterator[tuple[Tensor, bool]]:
        """Each result, and whether it needs 16 bits."""
        if observed is None:
            yield from ((result, False) for result in results)
            return
        for result, seen, original in zip(results, observed, self.originals(), strict=True):
            picture = resizing.paste(result, ~seen, original.values, self.fit)
            yield picture, needs_16_bits(original.values)

    def restore(self, results: Stack, observed: Stack | None) -> Array | list[Array]:
        return _arrays(picture for picture, _ in self.finished(results, observed))

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Array | list[Array]:
        return _arrays(self._spreads(spread, observed))

    def _spreads(self, spread: Stack, observed: Stack | None) -> Iterator[Tensor]:
        if observed is None:
            return iter(spread)
        return (
            resizing.paste_spread(result, ~seen, original.values, self.fit)
            for result, seen, original in zip(spread, observed, self.originals(), strict=True)
        )

    def paths(self, folder: Path) -> list[Path]:
        return [folder / f"{name}.png" for name in self.names]

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        self._write(self.finished(results, observed), observed is not None, folder)

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        shown = ((_as_shades(picture), False) for picture in self._spreads(spread, observed))
        self._write(shown, True, folder)

    def _write(self, pictures: Iterator[tuple[Tensor, bool]], exact: bool, folder: Path) -> None:
        for path, (picture, deep) in zip(self.paths(folder), pictures, strict=True):
            (write_deep_png if deep else write_picture)(picture, path)


def _arrays(pictures: Iterator[Tensor]) -> Array | list[Array]:
    arrays = [picture.movedim(0, -1).numpy() for picture in pictures]
    return np.stack(arrays) if len({array.shape for array in arrays}) == 1 else arrays


def _as_shades(spread: Tensor) -> Tensor:
    return spread.square().mean(-3, keepdim=True).sqrt() / WHITEST_SPREAD


def _prepared(example: Example, request: Request, where: str) -> Example:
    """The picture with NaN in its gaps. Transparency that is not a gap shows white."""
    values, gaps = example.values, request.find_gaps(example, where)
    if gaps is not None:
        values = values.masked_fill(gaps, torch.nan)
    elif example.alpha is not None:
        values = 1 + example.alpha * (values - 1)
    if (values - 0.5).abs().gt(0.5 + 1e-3).any():
        raise AbpError(
            f"{where}: '{example.name}' has values outside [0, 1]. Scale them, or use uint8."
        )
    return Example(example.name, values)


def _rounded_like(picture: Tensor, original: Tensor) -> Tensor:
    return picture if needs_16_bits(original) else (picture * 255).round_().div_(255)


class Pictures(Medium):
    """Pictures of one kind of thing."""

    noun = "picture"
    axes = 2
    suffixes: tuple[str, ...] = WRITABLE
    bounded = True
    divisible = True
    sides = (8, 256)
    USUAL_SIZE = (64, 64)

    def default_size(self, height: int, width: int) -> tuple[int, int]:
        """The model's size, given the first input's."""
        return self.USUAL_SIZE

    def read(self, source: Source, request: Request) -> Signals:
        reader: ArrayReader | FileReader
        if is_array(source):
            files = [source] if isinstance(source, Path) else []
            reader = ArrayReader(source, isinstance(self, Texture), request.team)
        else:
            assert isinstance(source, Path)
            sensor = request.sensor
            files = find_files(source, "pictures", () if sensor.from_checkpoint else sensor.paths)
            reader = FileReader(files, source, request.team)
        pictures = self.gather(reader, files, request, describe(source))
        pictures.share = Share.of(reader.places, request.team)
        channels = int(request.team.greatest(pictures.values.row_shape[0]))
        pictures.values = pictures.values.widened(channels)
        return pictures

    def gather(self, reader: Reader, files: list[Path], request: Request, where: str) -> PictureSet:
        """Bring every picture of a reader to one size and one number of channels."""

        def originals() -> Iterator[Example]:
            return (_prepared(example, request, where) for example in reader())

        # Cropping would leave the gaps near the edges without an answer from the model.
        fit = request.settings.fit or ("stretch" if request.sensor.finds_gaps else "crop")
        size = request.shape[1:] if request.shape else request.settings.size
        names, values, missing = [], Stack(), 0.0
        for example in originals():
            size = self.checked_size(size or self.default_size(*example.values.shape[1:]))
            names.append(example.name)
            missing += (
                float(example.values.isnan().float().mean()) if request.sensor.finds_gaps else 0
            )
            picture = resizing.shrink(example.values, size, fit)
            if request.shape:
                picture = resizing.with_channels(picture, request.shape[0])
            if request.settings.rounded and picture.shape != example.values.shape:
                picture = _rounded_like(picture, example.values)
            values.append(picture[None])
        return PictureSet(values, names, {}, files, originals, fit, missing=missing / len(names))

    def checked_size(self, size: tuple[int, ...]) -> tuple[int, ...]:
        low, high = self.sides
        if not all(low <= side <= high for side in size):
            raise AbpError(
                f"--size: {size[1]}x{size[0]} is out of range. Give {low} to {high} pixels a side."
            )
        return size

    def allows(self, shape: tuple[int, ...], facts: Facts) -> bool:
        return shape[0] <= 4 and all(self.sides[0] <= side <= self.sides[1] for side in shape[1:])

    def stand_in(self, shape: tuple[int, ...], share: Share, request: Request) -> Signals:
        self.checked_size(shape[1:])
        names = share_names(share)
        return PictureSet(blank(shape), names, {}, [], lambda: iter(()), "stretch", share=share)

    def write(self, sample: Tensor, path: Path, facts: Facts) -> None:
        write_picture(sample, path, sample=True)

    def preview(self, rows: dict[str, Tensor], facts: Facts) -> Image.Image:
        if "spread" in rows:
            rows = rows | {"spread": _as_shades(rows["spread"])}
        return sheets.labelled(
            {label: sheets.strip(row, 1 + (label == "samples")) for label, row in rows.items()}
        )


class Texture(Pictures):
    """One picture of a material."""

    divisible = False
    sides = (8, 1024)

    def default_size(self, height: int, width: int) -> tuple[int, int]:
        side = max(min(224, height, width), self.sides[0])
        return side, side
