"""Videos, a frame at a time."""

import itertools
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, AbpWarning, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._container import LOCAL_ONLY, decoding
from abpkit_plugins.formats.animation import Animation, Pages
from abpkit_plugins.formats.picture import Array

_DAMAGED = "it is damaged, or not a video. Save it again as MP4 or GIF."
_ORDINARY = ("yuv420p", "yuvj420p")  # What every player shows.
_COLOUR = ("color_range", "colorspace", "color_primaries", "color_trc")

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Origin:
    """The file whose times, sound and untouched pixels a result keeps."""

    path: Path


def _has_alpha(layout: Any) -> bool:
    return any(component.is_alpha for component in layout.components)


def _turns(frame: Any) -> int:
    """Of a quarter, as a phone asks of its players."""
    return int(round(frame.rotation / 90) % 4)


def _pixels(frame: Any) -> Array:
    pixels = frame.to_ndarray(format="rgba" if _has_alpha(frame.format) else "rgb24")
    return np.ascontiguousarray(np.rot90(pixels, _turns(frame)))


def _frame(pixels: Array) -> Any:
    import av

    pixels = np.dstack([pixels] * 3) if pixels.ndim == 2 else pixels
    return av.VideoFrame.from_ndarray(
        np.ascontiguousarray(pixels), "rgba" if pixels.shape[2] == 4 else "rgb24"
    )


def _planes(frame: Any) -> list[Array]:
    return [np.frombuffer(x, np.uint8).reshape(x.height, -1)[:, : x.width] for x in frame.planes]


def _patched(old: Any, pixels: Array) -> Any:
    """A 4:2:0 frame with new pixels only where they differ: converting the rest would alter it."""
    import av

    new = _frame(pixels).reformat(
        format=old.format.name, dst_colorspace=old.colorspace, dst_color_range=old.color_range
    )
    changed = (pixels != _pixels(old)).any(2)
    halved = changed.reshape(len(changed) // 2, 2, -1, 2).any((1, 3))
    planes = zip((changed, halved, halved), _planes(new), _planes(old), strict=True)
    flat = [
        np.where(where, fresh, np.rot90(kept, _turns(old))).ravel() for where, fresh, kept in planes
    ]
    return av.VideoFrame.from_ndarray(
        np.concatenate(flat).reshape(-1, pixels.shape[1]), old.format.name
    )


def _add_video(file: Any, pixels: Array, fps: float, exact: bool, layout: str | None) -> Any:
    """exact: it is a recovery. layout: its input's, if that is an ordinary one."""
    is_even = not (pixels.shape[0] % 2 or pixels.shape[1] % 2)
    if pixels.shape[2:] == (4,):
        codec = "png"
        layout = "rgba"
        options = {}
    elif layout:  # Players refuse H.264's lossless profile. This is the step next to it.
        codec = "libx264"
        options = {"qp": "1", "profile": "high"}
    elif exact:
        codec = "libx264rgb"
        layout = "rgb24"
        options = {"qp": "0"}
    else:
        codec = "libx264"
        layout = "yuv420p" if is_even else "yuv444p"
        options = {"crf": "12"}
    stream = file.add_stream(codec, Fraction(fps).limit_denominator(1001), options)
    stream.height, stream.width, stream.pix_fmt = *pixels.shape[:2], layout
    return stream


def _write_new(file: Any, frames: Iterator[Array], facts: dict[str, Any]) -> None:
    first = next(frames)
    stream = _add_video(file, first, facts["fps"], bool(facts.get("exact")), None)
    for pixels in itertools.chain([first], frames):
        file.mux(stream.encode(_frame(pixels)))
    file.mux(stream.encode())


def _write_again(file: Any, frames: Iterator[Array], source: Any, fps: float) -> None:
    first = next(frames)
    video = source.streams.video[0]
    is_ordinary = video.format.name in _ORDINARY and not (video.width % 2 or video.height % 2)
    stream = _add_video(file, first, fps, True, video.format.name if is_ordinary else None)
    stream.time_base = stream.codec_context.time_base = video.time_base
    stream.codec_context.max_b_frames = 0  # Then each frame's own duration can be stored.
    if video.sample_aspect_ratio:
        stream.codec_context.sample_aspect_ratio = video.sample_aspect_ratio
    for name in _COLOUR if is_ordinary else ():
        setattr(stream.codec_context, name, getattr(video.codec_context, name))
    file.metadata.update(source.metadata)
    copies = {}
    lost = []
    for other in (x for x in source.streams if x is not video):
        codec = other.codec_context and other.codec_context.codec.canonical_name
        if other.type in ("audio", "subtitle") and codec in file.supported_codecs:
            copies[other.index] = file.add_stream_from_template(other)
        else:
            lost.append(f"{other.type} track ({codec or 'unknown'})")
    lost += ["depth beyond 8 bits"] * (max(x.bits for x in video.format.components) > 8)
    if lost:
        warnings.warn(f"{source.name}: the result lacks its {' and '.join(lost)}.", AbpWarning, 1)
    log.info(
        "Outside the gaps, H.264 moves pixels by about a shade."
        if is_ordinary
        else "The video is not 8-bit 4:2:0, so its result is lossless, which some players refuse."
    )
    pictures = itertools.chain([first], frames)
    lengths = dict[int, int]()
    end = 0

    def mux(frame: Any) -> None:
        for packet in stream.encode(frame):
            packet.duration = lengths.pop(packet.pts, 0)
            file.mux(packet)

    for packet in source.demux():
        if packet.stream.index in copies and packet.dts is not None:
            packet.stream = copies[packet.stream.index]
            file.mux(packet)
        elif packet.stream is video:
            for old, pixels in zip(packet.decode(), pictures, strict=False):
                new = _patched(old, pixels) if is_ordinary else _frame(pixels)
                new.pts = end if old.pts is None else old.pts
                new.time_base = video.time_base
                lengths[new.pts] = old.duration or round(1 / fps / video.time_base)
                end = new.pts + lengths[new.pts]
                mux(new)
    mux(None)


class Video(Format):
    """Whatever ffmpeg decodes. A result is H.264 with its input's times and sound."""

    holds = "videos"
    writes_back = False
    suffixes = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".ogv")
    longest = MappingProxyType({".mp4": 16384})

    def read(self, path: Path) -> Contents:
        with decoding(path, _DAMAGED) as file:
            video = file.streams.video[0]
            if video.format is None:
                raise AbpError(f"{path}: {_DAMAGED}")
            fps = float(video.average_rate or video.guessed_rate or 25)
            count = video.frames or (file.duration or 0) / 1e6 * fps - 1
            check_size(path, pixels=video.width * video.height, frames=count)
            facts = {"fps": fps, "suffix": ".mov" if _has_alpha(video.format) else ".mp4"}
            if video.metadata.get("alpha_mode", video.metadata.get("ALPHA_MODE")) == "1":
                warnings.warn(f"{path}: WebM's transparency is not read.", AbpWarning, 1)

        def frames() -> Iterator[Array]:
            with decoding(path, _DAMAGED) as file:
                yield from map(_pixels, file.decode(video=0))

        return Contents(frames(), facts=facts, encoding=Origin(path))

    def write(self, contents: Contents, path: Path) -> None:
        import av

        frames = iter(contents.values)
        origin = contents.encoding
        try:
            with av.open(str(path.resolve()), "w") as file:
                if not isinstance(origin, Origin):
                    return _write_new(file, frames, contents.facts)
                with av.open(
                    str(origin.path.resolve()), options=LOCAL_ONLY, metadata_errors="replace"
                ) as source:
                    _write_again(file, frames, source, contents.facts["fps"])
        except av.FFmpegError as error:
            raise OSError(error.errno, error.strerror) from error


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"video": Video, "animation": Animation, "pages": Pages}
