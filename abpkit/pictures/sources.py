"""Where pictures come from, and where their results go.

A source is gone through twice, which spares holding the inputs at their full size.
"""

import itertools
import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.media.base import Request
from abpkit.media.folders import find_files, name_files
from abpkit.media.formats import Contents
from abpkit.media.masks import masks_among
from abpkit.media.pixels import ORDINARY, Span, to_pixels, white_of
from abpkit.pictures.options import PictureOptions
from abpkit.pictures.schema import PictureSchema
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.shard import deal

Results = Iterable[tuple[Tensor, bool]]  # Each picture, and whether it needs 16 bits.
PictureRequest = Request[PictureOptions, PictureSchema]
log = logging.getLogger("abpkit")


class PictureSource:
    """This base class has no pictures, and writes each result as a PNG.

    places: those of this process's pictures among all.
    is_viewable: they have one channel or three. Else all their results make one array.
    opaque_below: a result is opaque wherever its input was less so than this.
    schema: what a model must keep, to read more of the same.
    """

    def __init__(self, request: PictureRequest) -> None:
        self.formats = request.formats
        self.coding = (request.schema or PictureSchema()).coding_of_files
        self.schema = PictureSchema()
        self.files: list[Path] = []
        self.places: Sequence[int] = ()
        self.fps: float | None = None
        self.group = request.group
        self.is_viewable = True
        self.opaque_below = (
            0.5 if request.gaps.reads_alpha else 0.0 if request.gaps.expected else 1.0
        )

    def __iter__(self) -> Iterator[Example]:
        return iter(())

    def _pixels(self) -> Iterator[Array]:
        return iter(())

    def like_inputs(self, pictures: Iterable[Tensor]) -> Iterator[Array]:
        pairs = zip(pictures, self._pixels(), strict=True)
        return (self.coding.pixels_like(*pair, self.opaque_below) for pair in pairs)

    def restore(self, pictures: Iterable[Tensor], filled: bool) -> Iterator[Array]:
        """Results as floats, channels last: shades on [0, 1], and measurements in their units."""
        coding = self.coding
        if not filled or coding.span == Span():
            return (
                coding.span.from_unit(x.movedim(0, -1).numpy()).astype(np.float32) for x in pictures
            )
        # Through the inputs, since scaling has rounded or clipped their values.
        exact = (x.reshape(*x.shape[:2], -1) / coding.levels(x) for x in self.like_inputs(pictures))
        return (x[..., : x.shape[2] - (coding.alpha and x.shape[2] in (2, 4))] for x in exact)

    def _as_shades(self, results: Results, filled: bool) -> Results:
        if self.coding.span == Span():
            return results
        if self.coding.raw:
            return ((picture, True) for picture, _ in results)
        arrays = self.restore((picture for picture, _ in results), filled)
        return ((torch.from_numpy(array).float().movedim(-1, 0), True) for array in arrays)

    def paths(self, names: list[str], folder: Path, filled: bool) -> list[Path]:
        if not self.is_viewable:
            return [folder / "pictures.npy"]
        return [folder / f"{name}.png" for name in names]

    def write(self, results: Results, paths: list[Path], filled: bool) -> None:
        if not self.is_viewable:
            own = zip(self.places, self.restore((x for x, _ in results), filled), strict=True)
            if arrays := dict(itertools.chain(*self.group.gather(list(own)))):
                whole = np.stack([arrays[place] for place in sorted(arrays)])
                self.formats.write(Contents(whole), paths[0], "arrays")
            return
        for path, result in zip(paths, self._as_shades(results, filled), strict=True):
            self._write_png(*result, path)

    def _write_png(self, picture: Tensor, deep: bool, path: Path) -> None:
        pixels = to_pixels(picture, np.uint16 if deep else np.uint8)
        self.formats.write(Contents(pixels), path, "pictures")


class FilePictures(PictureSource):
    """The first reading settles `places`, and says what it passed over."""

    def __init__(self, root: Path, request: PictureRequest) -> None:
        super().__init__(request)
        files = find_files(root, "pictures", request.formats, request.gaps.files)
        masks = masks_among(files)
        if masks and not request.gaps.files:
            log.info(f"Passed over {len(masks):,} masks, such as {min(masks)}.")
        self.files = [file for file in files if file not in masks]
        self.names = name_files(self.files, root)
        self.settled = False
        self.places = deal(len(self.files), request.group)

    def _read(self, place: int) -> Contents:
        return self.formats.read(self.files[place], "pictures")

    def _pixels(self) -> Iterator[Array]:
        return (self._read(place).array for place in self.places)

    def _example(self, place: int, contents: Contents) -> Example:
        file = self.files[place]
        return replace(self.coding.picture(contents.array, self.names[place], file), path=file)

    def __iter__(self) -> Iterator[Example]:
        if not self.settled:
            return self._settle()
        return (self._example(place, self._read(place)) for place in self.places)

    def _settle(self) -> Iterator[Example]:
        kept = []
        samples = []
        animated = []
        errors = []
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
        count = len(self.places)
        self.places = kept or samples
        self.settled = True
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
        results = self._as_shades(results, filled)
        for place, path, (picture, deep) in zip(self.places, paths, results, strict=True):
            if not filled:
                self._write_png(picture, deep, path)
                continue
            contents = self._read(place)
            like = self.files[place] if self._writes_back(place) else None
            if like or contents.array.dtype.kind == "u":
                pixels = ORDINARY.pixels_like(picture, contents.array, self.opaque_below)
                is_opaque = pixels.shape[2:] in ((2,), (4,)) and pixels[..., -1].min() == white_of(
                    pixels.dtype
                )
                if is_opaque and self.opaque_below and not like:
                    pixels = pixels[..., 0] if pixels.shape[2] == 2 else pixels[..., :3]
            else:
                pixels = to_pixels(picture, np.uint16 if deep else np.uint8)
            self.formats.write(
                replace(contents, values=pixels, missing=None, is_sample=False),
                path,
                "pictures",
                like,
            )
