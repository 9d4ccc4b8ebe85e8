"""Where pictures come from, and where their results go.

A source is gone through twice, which spares holding the inputs at their full size.
"""

import itertools
import logging
import math
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import chunks
from abpkit.media.arrays import Array
from abpkit.media.base import Request, Source, copy_paths, describe, numbered
from abpkit.media.folders import find_files, name_files
from abpkit.media.formats import Contents, Formats
from abpkit.media.pictures.pixels import Span, from_pixels, pixels_like, to_pixels
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.limits import check_size
from abpkit.runtime.shard import deal

Results = Iterable[tuple[Tensor, bool]]  # Each picture, and whether it needs 16 bits.
log = logging.getLogger("abpkit")


class PictureSource:
    """This base class has no pictures, and writes each result as a PNG.

    places: those of this process's pictures among all. span: of the arrays that results make.
    """

    def __init__(self, formats: Formats) -> None:
        self.formats = formats
        self.files: list[Path] = []
        self.places: Sequence[int] = ()
        self.span: Span = (0, 1)
        self.fps: float | None = None

    def __iter__(self) -> Iterator[Example]:
        return iter(())

    def paths(self, names: list[str], folder: Path, filled: bool) -> list[Path]:
        return [folder / f"{name}.png" for name in names]

    def write(self, results: Results, paths: list[Path], filled: bool) -> None:
        for path, result in zip(paths, results, strict=True):
            self._write_png(*result, path)

    def _write_png(self, picture: Tensor, deep: bool, path: Path) -> Tensor:
        pixels = to_pixels(picture, np.uint16 if deep else np.uint8)
        self.formats.write(Contents(pixels), path, "pictures")
        return picture


class ArrayPictures(PictureSource):
    """single: the array may be one picture."""

    def __init__(self, source: Source, single: bool, request: Request) -> None:
        super().__init__(request.formats)
        self.contents, self.files = request.open(source, "pictures")
        self.where, self.group, array = describe(source), request.group, self.contents.array
        self.lone = array.ndim == 2 or (array.ndim == 3 and single and array.shape[-1] <= 4)
        self.shape = shape = (1, *array.shape) if self.lone else array.shape
        if len(shape) not in (3, 4) or (len(shape) == 4 and shape[-1] > 4):
            raise AbpError(
                f"{self.where}: an array of shape {array.shape} is not pictures. "
                "Give [count, height, width] or [count, height, width, channels]."
            )
        check_size(self.where, pixels=shape[1] * shape[2])
        self.places = deal(shape[0], request.group)
        self.own_span: Span | None = None
        self.fps = self.contents.facts.get("fps")
        if array.dtype.kind in "iu":
            self.own_span = (0, 1) if self._lies_on_the_unit_interval() else None
        elif "span" in request.facts and not self._lies_on_the_unit_interval():
            self.own_span = self.span = request.facts["span"]

    def _lies_on_the_unit_interval(self) -> bool:
        parts = (np.ma.filled(part, 0) for part in self._parts(range(self.shape[0])))
        return not any((part < 0).any() or (part > 1).any() for part in parts)

    def _parts(self, places: Sequence[int]) -> Iterator[Array]:
        for rows in chunks(len(places), math.prod(self.shape[1:])):
            array = self.contents.array
            if self.files and isinstance(array, np.memmap):  # Afresh, to let go of read pages.
                array = self.formats.read(self.files[0], "pictures").array
            yield (array[None] if self.lone else array)[np.array(places[rows])]

    def _pixels(self) -> Iterator[Array]:
        return (pixels for part in self._parts(self.places) for pixels in part)

    def __iter__(self) -> Iterator[Example]:
        for pixels, name in zip(self._pixels(), numbered(self.shape[0], self.places), strict=True):
            yield from_pixels(pixels, name, self.where, self.own_span)

    def paths(self, names: list[str], folder: Path, filled: bool) -> list[Path]:
        copies = copy_paths(self.files, folder, "pictures", self.formats) if filled else []
        return super().paths(names, folder, filled) + copies

    def write(self, results: Results, paths: list[Path], filled: bool) -> None:
        if len(paths) == len(self.places):
            return super().write(results, paths, filled)
        pictures = (
            self._write_png(*pair, path) for path, pair in zip(paths, results, strict=False)
        )
        own = zip(self.places, pictures, self._pixels(), strict=True)
        with tempfile.TemporaryFile() as spill:  # The array may be larger than memory.
            whole = np.memmap(spill, self.contents.array.dtype, "w+", shape=self.shape)
            for rows in chunks(-(-self.shape[0] // self.group.size), whole[0].size):
                batch = [
                    (place, pixels_like(picture, pixels, self.own_span))
                    for place, picture, pixels in itertools.islice(own, rows.stop - rows.start)
                ]
                for place, pixels in itertools.chain(*self.group.gather(batch)):
                    whole[place] = pixels
            if self.group.is_root:
                copy = replace(self.contents, values=whole[0] if self.lone else whole, missing=None)
                self.formats.write(copy, paths[-1], "pictures", like=self.files[0])


class FilePictures(PictureSource):
    """The first reading settles `places`, and says what it passed over."""

    def __init__(self, root: Path, request: Request) -> None:
        super().__init__(request.formats)
        self.files = find_files(root, "pictures", request.formats, request.gaps.files)
        self.names, self.settled = name_files(self.files, root), False
        self.places = deal(len(self.files), request.group)

    def _read(self, place: int) -> Contents:
        return self.formats.read(self.files[place], "pictures")

    def _example(self, place: int, contents: Contents) -> Example:
        return from_pixels(contents.array, self.names[place], self.files[place])

    def __iter__(self) -> Iterator[Example]:
        if not self.settled:
            return self._settle()
        return (self._example(place, self._read(place)) for place in self.places)

    def _settle(self) -> Iterator[Example]:
        kept, samples, animated, errors = [], [], [], []
        for place in self.places:
            try:
                contents = self._read(place)
            except AbpError as error:
                errors.append(error)
                continue
            if contents.is_sample:
                samples.append(place)
                continue
            kept.append(place)
            animated += [self.files[place]] * (contents.facts.get("frames", 1) > 1)
            yield self._example(place, contents)
        count, self.places, self.settled = len(self.places), kept or samples, True
        if not self.places:
            raise errors[0]
        if not kept:  # With nothing else there, the samples are what was meant.
            yield from self
        elif samples:
            first = self.files[samples[0]]
            log.info(f"Passed over {len(samples):,} of abpkit's own samples, such as {first}.")
        if errors:
            lines = [f"{len(errors)} of {count} pictures are left out.", *map(str, errors)]
            warnings.warn("\n".join(lines), AbpWarning, stacklevel=1)
        if animated:
            message = f"Only the first frame is read of {animated[0]}"
            more = f" and {len(animated) - 1} more" * (len(animated) > 1)
            warnings.warn(f"{message}{more}. To use all, save each as a file.", AbpWarning, 1)

    def _writes_back(self, place: int) -> bool:
        return self.formats.of(self.files[place], "pictures").writes_back

    def paths(self, names: list[str], folder: Path, filled: bool) -> list[Path]:
        return [
            path.with_suffix(self.files[place].suffix)
            if filled and self._writes_back(place)
            else path
            for place, path in zip(self.places, super().paths(names, folder, filled), strict=True)
        ]

    def write(self, results: Results, paths: list[Path], filled: bool) -> None:
        for place, path, (picture, deep) in zip(self.places, paths, results, strict=True):
            if filled and self._writes_back(place):
                contents = self._read(place)
                copy = replace(contents, values=pixels_like(picture, contents.array), missing=None)
                self.formats.write(copy, path, "pictures", like=self.files[place])
            else:
                self._write_png(picture, deep, path)
