"""Picture files that have many frames."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence

from abpkit.plugin import Contents, Format, check_size
from abpkit_plugins.formats.picture import Array, opened, pixels_of


def _paletted(pixels: Array, original: Array) -> Image.Image:
    """A GIF's frame. Unchanged pixels keep their colours, and new ones share what room is left."""
    colours, before = (np.asarray(Image.fromarray(x).convert("RGBA")) for x in (pixels, original))
    clear = colours[..., 3] < 128
    same = (colours == before).all(2)
    palette = np.unique(colours[same & ~clear, :3], axis=0)
    room = 256 - int(clear.any())
    if len(palette) > room:  # Earlier frames show through, in colours of their own.
        return Image.fromarray(pixels)
    if len(palette) < room and (new := colours[~same & ~clear, :3]).size:
        reduced = Image.fromarray(new[None]).quantize(room - len(palette)).convert("RGB")
        palette = np.unique(np.vstack([palette, np.asarray(reduced)[0]]), axis=0)
    palette = palette if len(palette) else np.zeros((1, 3), np.uint8)
    distinct, places = np.unique(colours[..., :3].reshape(-1, 3), axis=0, return_inverse=True)
    nearest = np.square(distinct[:, None].astype(np.int32) - palette).sum(2).argmin(1)
    frame = Image.fromarray(
        np.where(clear, len(palette), nearest[places].reshape(clear.shape)).astype(np.uint8)
    )
    frame.putpalette(np.vstack([palette, np.zeros((1, 3), np.uint8)])[:256].tobytes())
    frame.info = {"transparency": len(palette)} if clear.any() else {}
    return frame


class Animation(Format):
    """An animated GIF, WebP or PNG. A result keeps each frame's time and transparency."""

    holds = "videos"
    suffixes: tuple[str, ...] = (".gif", ".webp", ".png")

    def read(self, path: Path) -> Contents:
        with opened(path) as image:
            check_size(path, frames=getattr(image, "n_frames", 1))
            image.load()
            duration = float(image.info.get("duration") or 0)

        def frames() -> Iterator[Array]:
            with opened(path) as image:
                yield from (pixels_of(frame, path) for frame in ImageSequence.Iterator(image))

        return Contents(frames(), facts={"fps": 1000 / duration} if duration else {}, encoding=path)

    def write(self, contents: Contents, path: Path) -> None:
        suffix = path.suffix.lower()
        buffer = io.BytesIO()
        if contents.encoding is None:
            frames = [Image.fromarray(pixels).convert("RGB") for pixels in contents.values]
            options: dict[str, Any] = {"duration": 1000 / contents.facts["fps"], "loop": 0}
        else:
            frames, options = self._like(contents, suffix == ".gif")
        kind = Image.registered_extensions()[suffix]
        frames[0].save(buffer, kind, save_all=True, append_images=frames[1:], **options)
        path.write_bytes(buffer.getvalue())

    def _like(self, contents: Contents, is_gif: bool) -> tuple[list[Image.Image], dict[str, Any]]:
        frames = []
        durations = []
        originals = self.read(contents.encoding).values
        for pixels, original in zip(contents.values, originals, strict=True):
            frames.append(_paletted(pixels, original) if is_gif else Image.fromarray(pixels))
        with opened(contents.encoding) as image:
            options = {key: image.info[key] for key in ("loop", "icc_profile") if key in image.info}
            for frame in ImageSequence.Iterator(image):
                frame.load()  # WebP tells a frame's time only then.
                durations.append(frame.info.get("duration", 0))
        exactly = {"disposal": 2} if is_gif else {"lossless": True, "exact": True}
        return frames, options | exactly | {"duration": durations}


class Pages(Animation):
    """The pages of a TIFF file, as frames."""

    writes_back = False
    suffixes = (".tif", ".tiff")
