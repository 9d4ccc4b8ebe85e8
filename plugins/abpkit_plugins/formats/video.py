"""Videos and animated pictures, a frame at a time."""

import itertools
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import imageio_ffmpeg
import numpy as np
from PIL import Image, ImageSequence

from abpkit.plugin import AbpError, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats.picture import Array, opened, pixels_of

# A playlist that poses as a video must not make ffmpeg open the network.
_LOCAL_ONLY = ["-protocol_whitelist", "file"]


@contextmanager
def _decoding(path: Path) -> Iterator[tuple[dict[str, Any], Iterator[bytes]]]:
    try:
        with closing(imageio_ffmpeg.read_frames(path.resolve(), input_params=_LOCAL_ONLY)) as video:
            yield next(video), video
    except (OSError, RuntimeError, IndexError) as error:
        raise AbpError(
            f"{path}: it is damaged, or not a video. Save it again as MP4 or GIF."
        ) from error


def _in_colour(contents: Contents) -> Iterator[Array]:
    return (np.dstack([frame] * 3) if frame.ndim == 2 else frame for frame in contents.values)


class Video(Format):
    """Whatever ffmpeg decodes. Results are H.264, and lossless where they keep observed pixels."""

    holds = "videos"
    writes_back = False
    suffixes = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".ogv")

    def read(self, path: Path) -> Contents:
        with _decoding(path) as (facts, _):
            (width, height), fps = facts["size"], float(facts["fps"])
        check_size(path, pixels=width * height, frames=facts["duration"] * fps - 1)  # Rounded.

        def frames() -> Iterator[Array]:
            with _decoding(path) as (_, video):
                yield from (np.frombuffer(raw, np.uint8).reshape(height, width, 3) for raw in video)

        return Contents(frames(), facts={"fps": fps})

    def write(self, contents: Contents, path: Path) -> None:
        frames, lossless = _in_colour(contents), contents.facts.get("exact")
        first = next(frames)
        # Players like 4:2:0 best, but it cannot hold an odd size.
        colours = "yuv444p" if first.shape[0] % 2 or first.shape[1] % 2 else "yuv420p"
        encoder = imageio_ffmpeg.write_frames(
            path.resolve(),
            first.shape[1::-1],
            fps=contents.facts["fps"],
            codec="libx264rgb" if lossless else "libx264",
            pix_fmt_out="rgb24" if lossless else colours,
            quality=None,
            output_params=["-crf", "0" if lossless else "12"],
            macro_block_size=1,
            ffmpeg_log_level="error",
        )
        with closing(encoder):
            encoder.send(None)
            for frame in itertools.chain([first], frames):
                encoder.send(np.ascontiguousarray(frame))


class Animation(Format):
    """The frames of a picture file that has many."""

    holds = "videos"
    writes_back = False
    suffixes = (".gif", ".webp", ".png", ".tif", ".tiff")

    def read(self, path: Path) -> Contents:
        with opened(path) as image:
            check_size(path, frames=getattr(image, "n_frames", 1))
            duration = float(image.info.get("duration") or 0)

        def frames() -> Iterator[Array]:
            with opened(path) as image:
                yield from (pixels_of(frame, path) for frame in ImageSequence.Iterator(image))

        return Contents(frames(), facts={"fps": 1000 / duration} if duration else {})

    def write(self, contents: Contents, path: Path) -> None:
        frames, duration = map(Image.fromarray, _in_colour(contents)), 1000 / contents.facts["fps"]
        next(frames).save(path, save_all=True, append_images=frames, duration=duration, loop=0)


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"video": Video, "animation": Animation}
