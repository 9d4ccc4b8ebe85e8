"""Pictures that come as one array, in any units and with any number of channels."""

import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import chunks
from abpkit.media.arrays import Array
from abpkit.media.base import Request, Source, copy_paths, describe, numbered
from abpkit.media.formats import Contents
from abpkit.media.pictures.pixels import Coding, Span
from abpkit.media.pictures.sources import PictureSource, Results
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_size
from abpkit.runtime.shard import deal

FAINTEST = 0.1  # Floats on [0, 1] that span less than this are measurements, and not shades.


class ArrayPictures(PictureSource):
    """single: the array may be one picture.

    Bytes, and floats on [0, 1], are shades. Anything else is scaled by its observed range.
    """

    def __init__(self, source: Source, single: bool, request: Request) -> None:
        super().__init__(request.formats)
        self.contents, self.files = request.open(source, "arrays")
        self.where, self.group, array = describe(source), request.group, self.contents.array
        self.lone = array.ndim == 2 or (array.ndim == 3 and single and array.shape[-1] <= 4)
        self.shape = shape = (1, *array.shape) if self.lone else array.shape
        channels_first = len(shape) == 4 and shape[1] <= 4 < shape[3]
        if len(shape) not in (3, 4) or channels_first:
            raise AbpError(
                f"{self.where}: an array of shape {array.shape} is not pictures. "
                "Give [count, height, width] or [count, height, width, channels]."
            )
        check_size(self.where, pixels=shape[1] * shape[2])
        self.places, self.fps = deal(shape[0], request.group), self.contents.facts.get("fps")
        self.dtype, channels = array.dtype, math.prod(shape[3:])
        # A picture's bytes may have transparency. Other numbers have it only if it is asked for.
        alpha = request.gaps.reads_alpha or array.dtype == np.uint8
        alpha = channels in (2, 4) and (request.shape[0] != channels if request.shape else alpha)
        self.coding = Coding(alpha=alpha)
        self.is_viewable = channels - alpha in (1, 3)
        self._choose_span(request)

    def _choose_span(self, request: Request) -> None:
        if self.dtype.kind == "b":
            return
        usual, (low, high) = Span.of_type(self.dtype), self._extremes(request)
        if self.dtype.kind in "iu" and min(low) >= 0 and max(high) <= 1:
            self.coding = replace(self.coding, span=Span())
            return
        fits = min(low) >= -1e-3 and max(high) <= 1.001 * usual.white[0]
        if request.shape:
            scaled = "span" in request.facts and not (fits and request.facts.get("any_span"))
            span = Span.of(request.facts)
        else:
            deep = usual.white[0] > 255 or (
                self.dtype.kind == "f" and 0 < max(high) - min(low) < FAINTEST
            )
            scaled = (deep or not fits) and not self.coding.alpha
            span = Span(tuple(low.tolist()), tuple(np.where(high > low, high, low + 1).tolist()))
            self.facts = span.facts if scaled else {}
        if scaled:
            self.coding = replace(self.coding, span=span)
            # A result of 16 bits is given as a share of their range, as any picture's is.
            scale = usual.white[0] if usual.white[0] > 255 else 1
            self.span = Span(*(tuple(x / scale for x in end) for end in (span.black, span.white)))

    def _extremes(self, request: Request) -> tuple[Array, Array]:
        """Of each channel's values, but for those in real gaps."""
        channels = math.prod(self.shape[3:])
        low, high = np.full(channels, np.inf), np.full(channels, -np.inf)
        for index, part in self._parts(range(self.shape[0])):
            values = np.ma.filled(part.astype(np.float64), np.nan).reshape(
                *part.shape[:3], channels
            )
            for name, pixels in (
                zip(numbered(self.shape[0], index), values, strict=True)
                if request.gaps.files
                else ()
            ):
                gaps = request.gaps.find(Example(name, torch.from_numpy(pixels).movedim(-1, 0)))
                if gaps is not None:
                    pixels[gaps.movedim(0, -1).expand(pixels.shape).numpy()] = np.nan
            values[np.isinf(values)] = np.nan  # Reading proper refuses these.
            low = np.fmin(low, np.fmin.reduce(values.reshape(-1, channels)))
            high = np.fmax(high, np.fmax.reduce(values.reshape(-1, channels)))
        return np.where(low <= high, low, 0), np.where(low <= high, high, 0)

    def _parts(self, places: Sequence[int]) -> Iterator[tuple[Sequence[int], Array]]:
        for rows in chunks(len(places), math.prod(self.shape[1:])):
            array = self.contents.array
            if self.files and isinstance(array, np.memmap):  # Afresh, to let go of read pages.
                array = self.formats.read(self.files[0], "arrays").array
            yield places[rows], (array[None] if self.lone else array)[np.array(places[rows])]

    def _pixels(self) -> Iterator[Array]:
        return (pixels for _, part in self._parts(self.places) for pixels in part)

    def __iter__(self) -> Iterator[Example]:
        for pixels, name in zip(self._pixels(), numbered(self.shape[0], self.places), strict=True):
            yield self.coding.picture(pixels, name, self.where)

    def _like_input(self, pictures: Iterable[Tensor]) -> Iterator[Array]:
        return itertools.starmap(
            self.coding.pixels_like, zip(pictures, self._pixels(), strict=True)
        )

    def like_input(self, pictures: Iterable[Tensor]) -> Array:
        arrays = list(self._like_input(pictures))
        return arrays[0] if self.lone else np.stack(arrays)

    def restore(self, pictures: Iterable[Tensor], filled: bool) -> Iterator[Array]:
        if not filled or self.coding.span in (None, Span()) or self.dtype.kind != "f":
            return super().restore(pictures, filled)
        return (pixels.reshape(*pixels.shape[:2], -1) for pixels in self._like_input(pictures))

    def paths(self, names: list[str], folder: Path, filled: bool) -> list[Path]:
        copies = copy_paths(self.files, folder, "arrays", self.formats) if filled else []
        if self.is_viewable:
            return super().paths(names, folder, filled) + copies
        return copies or [folder / "pictures.npy"]

    def write(self, results: Results, paths: list[Path], filled: bool) -> None:
        if self.is_viewable and len(paths) == len(self.places):
            return super().write(results, paths, filled)
        if self.is_viewable:
            pictures = (
                self._write_png(*pair, path) for path, pair in zip(paths, results, strict=False)
            )
        else:
            pictures = (picture for picture, _ in results)
        if filled:
            self.write_whole(pictures, paths[-1])
        elif maps := self.group.gather(
            list(zip(self.places, self.restore(pictures, False), strict=True))
        ):
            ordered = [pixels for _, pixels in sorted(itertools.chain(*maps), key=lambda x: x[0])]
            self.formats.write(Contents(np.stack(ordered)), paths[-1], "arrays")

    def write_whole(self, pictures: Iterable[Tensor], path: Path) -> None:
        own = zip(self.places, self._like_input(pictures), strict=True)
        with tempfile.TemporaryFile() as spill:  # The array may be larger than memory.
            whole = np.memmap(spill, self.dtype, "w+", shape=self.shape)
            for rows in chunks(-(-self.shape[0] // self.group.size), whole[0].size):
                batch = list(itertools.islice(own, rows.stop - rows.start))
                for place, pixels in itertools.chain(*self.group.gather(batch)):
                    whole[place] = pixels
            if self.group.is_root:
                copy = replace(self.contents, values=whole[0] if self.lone else whole, missing=None)
                like = self.files[0] if self.files and self.files[0].name == path.name else None
                self.formats.write(copy, path, "arrays", like)
