"""A moving texture: each frame is an example."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.media.base import copy_paths
from abpkit.media.folders import find_file, holds
from abpkit.media.formats import Contents, Formats
from abpkit.media.pixels import ORDINARY, as_shades, to_pixels
from abpkit.media.sources import Source, describe
from abpkit.pictures.medium import Pictures, PictureSet
from abpkit.pictures.schema import PictureSchema
from abpkit.pictures.sources import PictureRequest, PictureSource, Results
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_size

DEFAULT_FPS = 25.0


@dataclass(frozen=True)
class VideoSchema(PictureSchema):
    """The units of the frames, and how many of them a second has."""

    fps: float = DEFAULT_FPS

    def fits(self, shape: tuple[int, ...]) -> bool:
        return super().fits(shape) and 0 < self.fps < 1e6


class Clip(PictureSource):
    """The frames of one file, whose result is one file."""

    def __init__(self, path: Path, request: PictureRequest) -> None:
        super().__init__(request)
        self.files, self.writes_back = [path], self.formats.of(path, "videos").writes_back
        facts = self._read().facts
        self.fps = facts.get("fps") or DEFAULT_FPS
        self.suffix = facts.get("suffix", ".mp4")

    def _read(self) -> Contents:
        return self.formats.read(self.files[0], "videos")

    def _pixels(self) -> Iterator[Array]:
        contents = self._read()
        return iter(contents.values if contents.missing is None else contents.array)

    def __iter__(self) -> Iterator[Example]:
        for index, pixels in enumerate(self._pixels()):
            check_size(self.files[0], frames=index + 1)
            self.places = range(max(index + 1, len(self.places)))
            yield self.coding.picture(pixels, f"{index:05}", self.files[0])
        if not self.places:
            raise AbpError(f"{self.files[0]}: it has no frames. Save it again as MP4 or GIF.")

    def paths(self, names: list[str], folder: Path, filled: bool) -> list[Path]:
        file = self.files[0]
        copies = copy_paths(self.files, folder, "videos", self.formats) if filled else []
        return [folder / (file.stem + (self.suffix if filled else ".mp4")), *copies]

    def write(self, results: Results, paths: list[Path], filled: bool) -> None:
        frames = (frame for frame, _ in self._as_shades(results, filled))
        facts = {"fps": self.fps}
        if not filled:
            return self.formats.write(
                Contents(map(to_pixels, frames), facts=facts), paths[0], "videos"
            )
        contents = self._read()
        pairs = zip(frames, contents.values, strict=True)
        pixels: Iterable[Array] = (ORDINARY.pixels_like(*pair, self.opaque_below) for pair in pairs)
        if self.writes_back or "suffix" not in contents.facts:
            pixels = list(pixels)
            for path in paths[1:]:
                own = np.stack(pixels) if isinstance(contents.values, np.ndarray) else pixels
                self.formats.write(
                    replace(contents, values=own, missing=None), path, "videos", self.files[0]
                )
            pixels = (to_pixels(ORDINARY.picture(x, "", "DATA").values) for x in pixels)
        video = Contents(pixels, facts=facts | {"exact": True}, encoding=contents.encoding)
        self.formats.write(video, paths[0], "videos")


def _is_animation(path: Path, formats: Formats) -> bool:
    """A stack of bytes is a video too, if some format can play it."""
    played = formats.claiming(path, "videos", by_content=False)
    return played is not None and formats.read(path, "arrays").array.dtype == np.uint8


class Video(Pictures):
    """A video, an animated picture, a folder of frames or an array of them."""

    schema = VideoSchema
    noun = "frame"
    suffixes = (".mp4", ".gif")
    sides = (8, 512)
    ordered = True
    divisible = False

    def default_size(self, height: int, width: int) -> tuple[int, int]:
        scale = 64 / (height * width) ** 0.5
        low, high = self.sides
        height, width = (min(max(2 * round(n * scale / 2), low), high) for n in (height, width))
        return height, width

    def open(self, source: Source, request: PictureRequest) -> PictureSource:
        formats = request.formats
        if isinstance(source, Path) and (
            not request.is_array(source) or _is_animation(source, formats)
        ):
            if source.is_file():
                return Clip(source, request)
            if not holds(source, "pictures", formats):
                return Clip(find_file(source, "videos", formats), request)
        return super().open(source, request)

    def read(self, source: Source, request: PictureRequest) -> PictureSet:
        frames = super().read(source, request)
        frames.schema = VideoSchema(**vars(frames.schema), fps=frames.source.fps or DEFAULT_FPS)
        if request.shape is None and len(frames.names) < 3:
            raise AbpError(
                f"{describe(source)}: it has fewer than 3 frames. "
                "Give a video, or use --model texture for a still picture."
            )
        return frames

    def write(self, sample: Tensor, path: Path, schema: PictureSchema, formats: Formats) -> None:
        assert isinstance(schema, VideoSchema)
        frames = map(to_pixels, as_shades(sample, schema.span))
        formats.write(Contents(frames, facts={"fps": schema.fps}, is_sample=True), path, "videos")
