"""Pictures that come as one array, in any units and with any number of channels."""

import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from abpkit.core.tensors import chunks
from abpkit.data.measurements import Example
from abpkit.media.arrays import release
from abpkit.media.base import copy_paths, numbered
from abpkit.media.pixels import Coding, Span, white_of
from abpkit.media.sources import Source, describe
from abpkit.pictures.schema import PictureSchema
from abpkit.pictures.sources import PictureRequest, PictureSource, Results
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_size
from abpkit.runtime.shard import deal

FAINTEST = 0.1  # Floats on [0, 1] that span less than this are measurements, and not shades.


class ArrayPictures(PictureSource):
    """The pictures of one array, which may be a `single` one.

    Bytes, and floats on [0, 1], are shades. Anything else is scaled by its observed range.
    Channels come first if the second axis has at most 4 places, and the last has more.
    """

    def __init__(self, source: Source, single: bool, request: PictureRequest) -> None:
        super().__init__(request)
        self.contents, self.files = request.open(source, "arrays")
        self.where = describe(source)
        array = self.contents.array
        self.lone = array.ndim == 2 or (array.ndim == 3 and single and array.shape[-1] <= 4)
        self.shape = shape = (1, *array.shape) if self.lone else array.shape
        self.channels_first = len(shape) == 4 and shape[1] <= 4 < shape[3]
        if self.channels_first:
            self.shape = shape = (shape[0], *shape[2:], shape[1])
        if len(shape) not in (3, 4):
            raise AbpError(
                f"{self.where}: an array of shape {array.shape} is not pictures. "
                "Give [count, height, width] or [count, height, width, channels]."
            )
        check_size(self.where, pixels=shape[1] * shape[2])
        self.places, self.fps = deal(shape[0], request.group), self.contents.facts.get("fps")
        self.gaps = request.gaps
        self.dtype = array.dtype
        channels = math.prod(shape[3:])
        # A picture's bytes may have transparency. Other numbers have it only if it is asked for.
        alpha = request.gaps.reads_alpha or array.dtype == np.uint8
        alpha = alpha and self.contents.facts.get("alpha", True)
        alpha = channels in (2, 4) and (request.shape[0] != channels if request.shape else alpha)
        self.coding = Coding(alpha=alpha)
        self.is_viewable = channels - alpha in (1, 3)
        self.coding = replace(self._choose_coding(request), alpha=alpha)

    def _choose_coding(self, request: PictureRequest) -> Coding:
        low, high = self._extremes()
        white = white_of(self.dtype)
        is_binary = self.dtype.kind != "f" and min(low) >= 0 and max(high) <= 1
        are_shades = min(low) >= -1e-3 and max(high) <= 1.001 * white
        if known := request.schema:
            is_measured = known.span != Span() and known.levels is None
            if is_measured and not (are_shades and known.any_span):
                return Coding(known.span, raw=True)
            return replace(known.coding_of_files, raw=is_binary)
        is_narrow = white > 255 or (self.dtype.kind == "f" and 0 < max(high) - min(low) < FAINTEST)
        if is_binary or self.coding.alpha or (are_shades and not is_narrow):
            return Coding(raw=is_binary)
        levels = white if are_shades else 1
        ends = low / levels, np.where(high > low, high, low + 1) / levels
        span = Span(*(tuple(end.tolist()) for end in ends))
        self.schema = PictureSchema(span, levels if are_shades else None)
        return Coding(span, raw=not are_shades)

    def _extremes(self) -> tuple[Array, Array]:
        """The least and the greatest of each channel's values, but for those in real gaps."""
        channels = math.prod(self.shape[3:])
        low = np.full(channels, np.inf)
        high = np.full(channels, -np.inf)
        for part in self._parts(range(self.shape[0])):
            values = np.ma.filled(part.astype(np.float64), np.nan)
            values[np.isinf(values)] = np.nan  # Reading proper refuses these.
            low = np.fmin(low, np.fmin.reduce(values.reshape(-1, channels)))
            high = np.fmax(high, np.fmax.reduce(values.reshape(-1, channels)))
        return np.where(low <= high, low, 0), np.where(low <= high, high, 0)

    def _parts(self, places: Sequence[int]) -> Iterator[Array]:
        for rows in chunks(len(places), math.prod(self.shape[1:])):
            array = self.contents.array
            part = (array[None] if self.lone else array)[np.array(places[rows])]
            release(array)
            part = np.moveaxis(part, 1, -1) if self.channels_first else part
            yield self._masked(part, places[rows]) if self.gaps.files else part

    def _masked(self, part: Array, places: Sequence[int]) -> Array:
        """What lies under a mask file may be anything, and must not set the range."""
        hidden = np.ma.getmaskarray(part).reshape(*part.shape[:3], -1).copy()
        for name, pixels, gaps in zip(numbered(self.shape[0], places), part, hidden, strict=True):
            if (found := self.gaps.find(self.coding.picture(pixels, name, self.where))) is not None:
                gaps |= found.movedim(0, -1).numpy()
        return np.ma.MaskedArray(np.asarray(part), hidden.reshape(part.shape))

    def _pixels(self) -> Iterator[Array]:
        return (pixels for part in self._parts(self.places) for pixels in part)

    def __iter__(self) -> Iterator[Example]:
        for pixels, name in zip(self._pixels(), numbered(self.shape[0], self.places), strict=True):
            yield self.coding.picture(pixels, name, self.where)

    def like_input(self, pictures: Iterable[Tensor]) -> Array:
        return self._laid_out(np.stack(list(self.like_inputs(pictures))))

    def _laid_out(self, pictures: Array) -> Array:
        """Pictures with their channels last, as the input had them."""
        if self.channels_first:
            return np.moveaxis(pictures, -1, 1)
        return pictures[0] if self.lone else pictures

    def paths(self, names: list[str], folder: Path, filled: bool) -> list[Path]:
        copies = copy_paths(self.files, folder, "arrays", self.formats) if filled else []
        usual = super().paths(names, folder, filled)
        return usual + copies if self.is_viewable else copies or usual

    def write(self, results: Results, paths: list[Path], filled: bool) -> None:
        if not filled or (self.is_viewable and len(paths) == len(self.places)):
            return super().write(results, paths, filled)
        pictures = (
            self._also_as_files(results, paths) if self.is_viewable else (x for x, _ in results)
        )
        self.write_whole(pictures, paths[-1])

    def _also_as_files(self, results: Results, paths: list[Path]) -> Iterator[Tensor]:
        plain, shown = itertools.tee(results)
        for (picture, _), result, path in zip(
            plain, self._as_shades(shown, True), paths, strict=False
        ):
            self._write_png(*result, path)
            yield picture

    def write_whole(self, pictures: Iterable[Tensor], path: Path) -> None:
        own = zip(self.places, self.like_inputs(pictures), strict=True)
        with tempfile.TemporaryFile() as spill:  # The array may be larger than memory.
            whole = np.memmap(spill, self.dtype, "w+", shape=self.shape)
            for rows in chunks(-(-self.shape[0] // self.group.size), whole[0].size):
                batch = list(itertools.islice(own, rows.stop - rows.start))
                for place, pixels in itertools.chain(*self.group.gather(batch)):
                    whole[place] = pixels
            if self.group.is_root:
                copy = replace(self.contents, values=self._laid_out(whole), missing=None)
                like = self.files[0] if self.files and self.files[0].name == path.name else None
                self.formats.write(copy, path, "arrays", like)
