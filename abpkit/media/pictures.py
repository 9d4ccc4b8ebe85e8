"""Sets of pictures: a folder, one file, or an array."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from abpkit.errors import AbpError, AbpWarning
from abpkit.measurements import Example
from abpkit.media import resizing, sheets
from abpkit.media.arrays import Array, as_array, is_array
from abpkit.media.base import Facts, Medium, Request, Signals, Source, blank, describe, numbered
from abpkit.media.folders import find_files, name_files
from abpkit.media.picture_files import (
    WRITABLE,
    UnreadableError,
    from_pixels,
    is_deep,
    needs_16_bits,
    read_picture,
    write_picture,
)
from abpkit.stack import Stack

WHITEST_SPREAD = 0.25  # The standard deviation that a map of spread shows as white.
Reader = Callable[[], Iterator[Example]]  # Reading twice spares holding the full-size inputs.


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
            yield resizing.paste(result, ~seen, original.values, self.fit), is_deep(original.values)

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
            write_picture(picture, path, deep)


def _arrays(pictures: Iterator[Tensor]) -> Array | list[Array]:
    arrays = [picture.movedim(0, -1).numpy() for picture in pictures]
    return np.stack(arrays) if len({array.shape for array in arrays}) == 1 else arrays


def _as_shades(spread: Tensor) -> Tensor:
    return spread.square().mean(-3, keepdim=True).sqrt() / WHITEST_SPREAD


def _array_reader(array: Array, where: str, single: bool) -> Reader:
    if array.ndim == 2 or (array.ndim == 3 and single and array.shape[-1] <= 4):
        array = array[None]
    if array.ndim not in (3, 4) or (array.ndim == 4 and array.shape[-1] > 4):
        raise AbpError(
            f"{where}: an array of shape {array.shape} is not pictures. "
            "Give [count, height, width] or [count, height, width, channels]."
        )
    if array.dtype.kind in "iu" and array.max() == 1:
        array = array.astype(bool)
    return lambda: (
        from_pixels(pixels, name, where)
        for pixels, name in zip(array, numbered(len(array)), strict=True)
    )


def _file_reader(files: list[Path], root: Path) -> Reader:
    named = dict(zip(files, name_files(files, root), strict=True))

    def read() -> Iterator[Example]:
        errors = []
        for file, name in list(named.items()):
            try:
                yield read_picture(file, name)
            except UnreadableError as error:
                errors.append(error)
                del named[file]
        if not named:
            raise errors[0]
        if errors:
            lines = [f"{len(errors)} of {len(files)} pictures are left out.", *map(str, errors)]
            warnings.warn("\n".join(lines), AbpWarning, stacklevel=1)

    return read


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
    sides = (8, 256)

    def default_size(self, height: int, width: int) -> tuple[int, int]:
        """The model's size, given the first input's."""
        return 64, 64

    def read(self, source: Source, request: Request) -> Signals:
        if is_array(source):
            files = [source] if isinstance(source, Path) else []
            reader = _array_reader(as_array(source), describe(source), isinstance(self, Texture))
        else:
            assert isinstance(source, Path)
            files = find_files(source, "pictures")
            reader = _file_reader(files, source)
        return self.gather(reader, files, request, describe(source))

    def gather(self, reader: Reader, files: list[Path], request: Request, where: str) -> PictureSet:
        """Bring every picture of a reader to one size and one number of channels."""

        def originals() -> Iterator[Example]:
            return (_prepared(example, request, where) for example in reader())

        # Cropping would leave the gaps near the edges without an answer from the model.
        fit = request.settings.fit or ("stretch" if request.sensor.finds_gaps else "crop")
        size = request.shape[1:] if request.shape else request.settings.size
        names, values = [], Stack()
        for example in originals():
            size = self._checked(size or self.default_size(*example.values.shape[1:]))
            names.append(example.name)
            picture = resizing.shrink(example.values, size, fit)
            if request.shape:
                picture = resizing.with_channels(picture, request.shape[0])
            if request.settings.rounded and picture.shape != example.values.shape:
                picture = _rounded_like(picture, example.values)
            values.append(picture[None])
        return PictureSet(values, names, {}, files, originals, fit)

    def _checked(self, size: tuple[int, ...]) -> tuple[int, ...]:
        low, high = self.sides
        if not all(low <= side <= high for side in size):
            raise AbpError(
                f"--size: {size[1]}x{size[0]} is out of range. Give {low} to {high} pixels a side."
            )
        return size

    def stand_in(self, shape: tuple[int, ...], names: list[str], request: Request) -> Signals:
        self._checked(shape[1:])
        return PictureSet(blank(shape), names, {}, [], lambda: iter(()), "stretch")

    def write(self, sample: Tensor, path: Path, facts: Facts) -> None:
        write_picture(sample, path)

    def preview(self, rows: dict[str, Tensor], facts: Facts) -> Image.Image:
        if "spread" in rows:
            rows = rows | {"spread": _as_shades(rows["spread"])}
        return sheets.labelled(
            {label: sheets.strip(row, 1 + (label == "samples")) for label, row in rows.items()}
        )


class Texture(Pictures):
    """One picture of a material."""

    sides = (8, 1024)

    def default_size(self, height: int, width: int) -> tuple[int, int]:
        side = max(min(224, height, width), self.sides[0])
        return side, side
