"""Read and write one picture."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import imageio.v3 as imageio
import numpy as np
from PIL import ExifTags, Image, ImageOps
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Example
from abpkit.media.arrays import Array, is_array, read_array, to_tensor
from abpkit.runtime.errors import AbpError
from abpkit.runtime.files import replacing
from abpkit.runtime.limits import PICTURE_PIXELS

WRITABLE = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".bmp", ".gif")
_LOSSY = (".jpg", ".jpeg", ".webp")
_SAMPLE_MARK = "abpkit sample"
_NEVER_OPENED = {"EPS", "WMF"}  # Pillow would hand these to another program to run.
_SURE_SIGNATURES = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")

# Else libpng's remarks on good files, such as interlaced ones, would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


class UnreadableError(AbpError):
    """A file that is not a whole picture."""


@dataclass(frozen=True)
class Picture(Example):
    """frames: how many the file holds. is_sample: `synthesize` wrote it."""

    frames: int = 1
    is_sample: bool = False


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """A picture file, known by its content. Whatever goes wrong with it is `UnreadableError`."""
    Image.init()
    formats = [name for name in Image.ID if name not in _NEVER_OPENED]
    try:
        with warnings.catch_warnings(action="ignore"):
            image = Image.open(path, formats=formats)
        with image:
            yield image
    except Image.DecompressionBombError as error:
        raise UnreadableError(
            f"{path}: it has over {PICTURE_PIXELS:,} pixels. Make it smaller."
        ) from error
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError) as error:
        raise UnreadableError(
            f"{path}: it is damaged, or in a format that is not read. Save it again as PNG or JPEG."
        ) from error


def looks_like_a_picture(path: Path) -> bool:
    """For a file whose extension does not say so."""
    try:
        with opened(path) as image:
            return image.format in _SURE_SIGNATURES
    except UnreadableError:
        return False


def from_pixels(pixels: Array, name: str, where: object) -> Example:
    """A picture on [0, 1] from [H, W] or [H, W, channels]. A 2nd or 4th channel is alpha."""
    values = to_tensor(pixels, where)
    if pixels.dtype.kind in "iu":
        values /= 65535 if pixels.dtype.kind == "u" and pixels.itemsize == 2 else 255
    values = values[None] if values.ndim == 2 else values.movedim(-1, 0)
    if len(values) in (2, 4):
        return Example(name, values[:-1], values[-1:])
    return Example(name, values)


def from_image(image: Image.Image, name: str, where: object) -> Example:
    """A picture on [0, 1] from any of Pillow's modes."""
    if image.mode.startswith("I"):
        pixels = np.asarray(image)
        if pixels.min() < 0 or pixels.max() > 65535:
            raise UnreadableError(
                f"{where}: its values do not fit in 16 unsigned bits, so their range is unknown. "
                "Scale them to 0 to 65535."
            )
        return from_pixels(pixels.astype(np.uint16), name, where)
    if image.mode != "F":
        grey = image.mode in ("1", "L", "LA")
        image = image.convert(("L" if grey else "RGB") + "A" * image.has_transparency_data)
    return from_pixels(np.asarray(image), name, where)


def _beyond_pillow(image: Image.Image, path: Path) -> Array | None:
    """The pixels where Pillow would drop the low 8 of 16 bits, or miss a transparent shade."""
    if image.format == "PNG":
        with path.open("rb") as file:
            depth = file.read(25)[24]
        if depth == 16 or (depth < 8 and image.mode != "P" and image.has_transparency_data):
            return np.asarray(imagecodecs.png_decode(path.read_bytes()))
    if image.format == "TIFF" and image.mode in ("RGB", "RGBA"):
        tags = image.getexif()
        if 16 in np.atleast_1d(tags.get(ExifTags.Base.BitsPerSample, 8)):
            pixels = np.asarray(imagecodecs.tiff_decode(path.read_bytes()))
            planar = tags.get(ExifTags.Base.PlanarConfiguration) == 2
            return (np.moveaxis(pixels, 0, -1) if planar else pixels)[..., : len(image.mode)]
    return None


def _upright(pixels: Array, orientation: object) -> Array:
    """Undo one of the eight orientations of EXIF."""
    pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    pixels = pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
    return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels


def read_picture(path: Path, name: str) -> Picture:
    """The first picture in a file, the right way up."""
    with warnings.catch_warnings(action="ignore"), opened(path) as image:
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # MPO: thumbnails.
        tags = dict(image.getexif())
        if (pixels := _beyond_pillow(image, path)) is not None:
            example = from_pixels(_upright(pixels, tags.get(ExifTags.Base.Orientation)), name, path)
        else:
            image.load()
            ImageOps.exif_transpose(image, in_place=True)
            example = from_image(image, name, path)
        marked = tags.get(ExifTags.Base.Software) == _SAMPLE_MARK
        marked |= image.info.get("comment") == _SAMPLE_MARK.encode()
        return Picture(name, example.values, example.alpha, frames, marked)


def read_mask(path: Path, size: Sequence[int]) -> Tensor:
    """[1, *size], True where a picture is white or an .npy is not zero.

    When it is resized, a position is missing if any part of it was.
    """
    if is_array(path):
        missing = to_tensor(read_array(path), path)[None] != 0
        if missing.ndim == len(size) + 2:  # It has channels.
            missing = missing.any(-1)
    else:
        picture = read_picture(path, path.stem)
        shade = picture.values.mean(0, keepdim=True)
        if picture.alpha is not None:
            shade = shade * picture.alpha
        if not shade.any() and picture.alpha is not None and picture.alpha.min() < 1:
            raise AbpError(
                f"{path}: this mask is black on transparent. Paint what is missing white."
            )
        missing = shade > (0 if shade.max() < 1.5 / 255 else 0.5)  # Saved as 0/1, or as 0/255.
    if missing.ndim != len(size) + 1:
        raise AbpError(f"{path}: this mask does not have the data's {len(size)} axes. Reshape it.")
    if missing.shape[1:] == tuple(size):
        return missing
    return functional.interpolate(missing[None].float(), tuple(size), mode="area")[0] > 0


def to_pixels(picture: Tensor, dtype: type[np.unsignedinteger] = np.uint8) -> Array:
    """[H, W] or [H, W, 3] whole numbers from [channels, H, W]."""
    scaled = picture.clamp(0, 1).mul_(np.iinfo(dtype).max).round_()
    return scaled.movedim(0, -1).squeeze(-1).numpy().astype(dtype)


def needs_16_bits(picture: Tensor) -> bool:
    """Whether a picture has shades that 8 bits cannot hold."""
    shades = picture.nan_to_num() * 255
    return bool((shades - shades.round()).abs_().max() > 1e-3)


def write_picture(picture: Tensor, path: Path, sample: bool = False) -> None:
    """Write [channels, H, W] in the format of the path's extension.

    sample: mark the file, so that it is not taken for data if it lies among the data.
    """
    exif = Image.Exif()
    exif[ExifTags.Base.Software] = _SAMPLE_MARK
    suffix = path.suffix.lower()
    options: dict[str, Any] = {"quality": 95} if suffix in _LOSSY else {"compress_level": 3}
    if sample:
        options |= {"exif": exif.tobytes(), "comment": _SAMPLE_MARK}
    with replacing(path) as draft:
        imageio.imwrite(draft, to_pixels(picture), plugin="pillow", extension=suffix, **options)


def write_deep_png(picture: Tensor, path: Path) -> None:
    """Write [channels, H, W] in 16 bits."""
    with replacing(path) as draft:
        draft.write_bytes(
            imagecodecs.png_encode(np.ascontiguousarray(to_pixels(picture, np.uint16)))
        )
