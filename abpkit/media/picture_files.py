"""Read and write one picture."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
from PIL import Image, ImageOps
from torch import Tensor
from torch.nn import functional

from abpkit.errors import AbpError
from abpkit.files import replacing
from abpkit.measurements import Example
from abpkit.media.arrays import Array, is_array, read_array, to_tensor

WRITABLE = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".bmp", ".gif")


class UnreadableError(AbpError):
    """A file that is not a whole picture."""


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
        return from_pixels(np.asarray(image).clip(0, 65535).astype(np.uint16), name, where)
    if image.mode != "F":
        grey = image.mode in ("1", "L", "LA")
        image = image.convert(("L" if grey else "RGB") + "A" * image.has_transparency_data)
    return from_pixels(np.asarray(image), name, where)


def read_picture(path: Path, name: str) -> Example:
    """The picture in a file, the right way up."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            image.load()
            ImageOps.exif_transpose(image, in_place=True)
            return from_image(image, name, path)
    except Image.DecompressionBombError as error:
        raise UnreadableError(f"{path}: it has too many pixels. Make it smaller.") from error
    except (OSError, ValueError, SyntaxError) as error:
        raise UnreadableError(
            f"{path}: it is damaged, or not a picture. Save it again as PNG or JPEG."
        ) from error


def read_mask(path: Path, size: Sequence[int]) -> Tensor:
    """[1, *size], True where a picture is white or an .npy is not zero.

    When it is resized, a position is missing if any part of it was.
    """
    if is_array(path):
        missing = to_tensor(read_array(path), path)[None] != 0
    else:
        picture = read_picture(path, path.stem)
        shade = picture.values.mean(0, keepdim=True)
        if picture.alpha is not None:
            shade = shade * picture.alpha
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


def is_deep(picture: Tensor) -> bool:
    """Whether it is also grey, so that a PNG of 16 bits can be written."""
    return len(picture) == 1 and needs_16_bits(picture)


def write_picture(picture: Tensor, path: Path, deep: bool = False) -> None:
    """Write [channels, H, W] in the format of the path's extension; with `deep`, in 16 bits."""
    pixels = to_pixels(picture, np.uint16 if deep else np.uint8)
    with replacing(path) as draft:
        imageio.imwrite(
            draft,
            pixels,
            plugin="pillow",
            extension=path.suffix.lower(),
            quality=95,
            compress_level=3,
        )
