"""Read and write a video, a frame at a time."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import imageio_ffmpeg
import numpy as np
from PIL import Image, ImageSequence
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.media.pictures.files import from_image, from_pixels, opened, to_pixels
from abpkit.runtime.errors import AbpError
from abpkit.runtime.files import replacing
from abpkit.runtime.limits import check_frames, check_pixels

DEFAULT_FPS = 25.0
_ANIMATED_PICTURES = (".gif", ".webp", ".png", ".tif", ".tiff")
# A playlist that poses as a video must not make ffmpeg open the network.
_LOCAL_ONLY = ["-protocol_whitelist", "file"]


def _unreadable(path: Path) -> AbpError:
    return AbpError(f"{path}: it is damaged, or not a video. Save it again as MP4 or GIF.")


def frame_rate(path: Path) -> float:
    """Frames a second. It also refuses what the file's header shows to be too large."""
    try:
        if path.suffix.lower() in _ANIMATED_PICTURES:
            with opened(path) as image:
                check_frames(getattr(image, "n_frames", 1), path)
                return 1000 / float(image.info.get("duration") or 1000 / DEFAULT_FPS)
        with closing(imageio_ffmpeg.read_frames(path.resolve(), input_params=_LOCAL_ONLY)) as video:
            facts = next(video)
        check_pixels(facts["size"], path)
        check_frames(facts["duration"] * facts["fps"] - 1, path)  # Both are rounded.
        return float(facts["fps"]) or DEFAULT_FPS
    except (OSError, RuntimeError, IndexError) as error:
        raise _unreadable(path) from error


def _decode(path: Path) -> Iterator[Example]:
    names = (f"{index:05}" for index in itertools.count())
    if path.suffix.lower() in _ANIMATED_PICTURES:
        with opened(path) as image:
            for frame in ImageSequence.Iterator(image):
                yield from_image(frame, next(names), path)
        return
    with closing(imageio_ffmpeg.read_frames(path.resolve(), input_params=_LOCAL_ONLY)) as video:
        width, height = next(video)["size"]
        for raw in video:
            pixels = np.frombuffer(raw, np.uint8).reshape(height, width, 3)
            yield from_pixels(pixels, next(names), path)


def read_frames(path: Path) -> Iterator[Example]:
    """Each frame, named by its number."""
    try:
        for count, frame in enumerate(_decode(path), start=1):
            check_frames(count, path)
            yield frame
    except (OSError, RuntimeError) as error:
        raise _unreadable(path) from error


def write_video(frames: Iterable[Tensor], path: Path, fps: float, lossless: bool = False) -> None:
    """Write [channels, H, W] frames as a GIF or an MP4."""
    pixels = (to_pixels(frame.expand(3, -1, -1)) for frame in frames)
    first = next(pixels)
    with replacing(path) as draft:
        if path.suffix.lower() == ".gif":
            others = map(Image.fromarray, pixels)
            Image.fromarray(first).save(
                draft, save_all=True, append_images=others, duration=1000 / fps, loop=0
            )
            return
        # Players like 4:2:0 best, but it cannot hold an odd size.
        colours = "yuv444p" if first.shape[0] % 2 or first.shape[1] % 2 else "yuv420p"
        encoder = imageio_ffmpeg.write_frames(
            draft.resolve(),
            first.shape[1::-1],
            fps=fps,
            codec="libx264rgb" if lossless else "libx264",
            pix_fmt_out="rgb24" if lossless else colours,
            quality=None,
            output_params=["-crf", "0" if lossless else "12"],
            macro_block_size=1,
            ffmpeg_log_level="error",
        )
        with closing(encoder):
            encoder.send(None)
            for frame in itertools.chain([first], pixels):
                encoder.send(np.ascontiguousarray(frame))
