"""Between a file's pixels, channels last, and pictures on [0, 1], channels first."""

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.media.arrays import Array, cast, to_tensor

Span = tuple[float, float]  # The values that stand for black and for white.


def span_of(pixels: Array) -> Span:
    if pixels.dtype.kind not in "iu":
        return 0, 1
    return 0, 65535 if pixels.dtype.kind == "u" and pixels.itemsize == 2 else 255


def from_pixels(pixels: Array, name: str, where: object, span: Span | None = None) -> Example:
    """A picture from [H, W] or [H, W, channels]. A 2nd or 4th channel is alpha."""
    black, white = span or span_of(pixels)
    values = to_tensor(pixels, where).sub_(black).div_(white - black)
    values = values[None] if values.ndim == 2 else values.movedim(-1, 0)
    if len(values) in (2, 4):
        return Example(name, values[:-1], values[-1:])
    return Example(name, values)


def to_pixels(picture: Tensor, dtype: type[np.unsignedinteger] = np.uint8) -> Array:
    """[H, W] or [H, W, 3] whole numbers from [channels, H, W]."""
    scaled = picture.clamp(0, 1).mul_(np.iinfo(dtype).max).round_()
    return scaled.movedim(0, -1).squeeze(-1).numpy().astype(dtype)


def pixels_like(picture: Tensor, pixels: Array, span: Span | None = None) -> Array:
    """A result in the shape and type of its input, whose unchanged values it keeps bit for bit."""
    black, white = span = span or span_of(pixels)
    before = from_pixels(pixels, "", "DATA", span)
    same = picture == before.values
    if before.alpha is not None:  # A result is opaque.
        picture = torch.cat([picture, torch.ones_like(before.alpha)])
        same = torch.cat([same, before.alpha == 1])
    values, kept = (part.movedim(0, -1).reshape(pixels.shape).numpy() for part in (picture, same))
    return np.where(kept, pixels, cast(black + (white - black) * values, pixels.dtype))


def needs_16_bits(picture: Tensor) -> bool:
    """Whether a picture has shades that 8 bits cannot hold."""
    shades = picture.nan_to_num() * 255
    return bool((shades - shades.round()).abs_().max() > 1e-3)
