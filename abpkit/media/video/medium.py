"""A moving texture: each frame is an example."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from abpkit.media.arrays import is_array
from abpkit.media.base import Facts, Request, Signals, Source, describe
from abpkit.media.folders import find_file, holds
from abpkit.media.pictures.medium import Pictures, PictureSet
from abpkit.media.video.files import DEFAULT_FPS, frame_rate, read_frames, write_video
from abpkit.runtime.errors import AbpError


@dataclass
class Clip(PictureSet):
    """The frames of one file, whose result is one MP4."""

    def paths(self, folder: Path) -> list[Path]:
        return [folder / f"{self.files[0].stem}.mp4"]

    def _write(self, pictures: Iterator[tuple[Tensor, bool]], exact: bool, folder: Path) -> None:
        frames = (frame for frame, _ in pictures)
        write_video(frames, self.paths(folder)[0], self.facts["fps"], exact)


class Video(Pictures):
    """A video, an animated picture, a folder of frames or an array of them."""

    noun = "frame"
    suffixes = (".mp4", ".gif")
    ordered = True
    divisible = False

    def default_size(self, height: int, width: int) -> tuple[int, int]:
        scale = 64 / (height * width) ** 0.5
        low, high = self.sides
        height, width = (min(max(2 * round(n * scale / 2), low), high) for n in (height, width))
        return height, width

    def read(self, source: Source, request: Request) -> Signals:
        if isinstance(source, Path) and not is_array(source) and not holds(source, "pictures"):
            path = source if source.is_file() else find_file(source, "videos")
            fps = frame_rate(path)
            frames = self.gather(lambda: read_frames(path), [path], request, str(path))
            signals: Signals = Clip(**vars(frames))
        else:
            signals, fps = super().read(source, request), DEFAULT_FPS
        signals.facts = {"fps": fps}
        if request.shape is None and len(signals.names) < 3:
            raise AbpError(
                f"{describe(source)}: it has fewer than 3 frames. "
                "Give a video, or use --model texture for a still picture."
            )
        return signals

    def allows(self, shape: tuple[int, ...], facts: Facts) -> bool:
        return super().allows(shape, facts) and 0 < facts.get("fps", DEFAULT_FPS) < 1e6

    def write(self, sample: Tensor, path: Path, facts: Facts) -> None:
        write_video(sample, path, facts.get("fps", DEFAULT_FPS))
