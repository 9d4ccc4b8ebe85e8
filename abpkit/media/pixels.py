"""Between a file's pixels, channels last, and pictures on [0, 1], channels first."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.media.arrays import cast
from abpkit.media.tensors import to_tensor
from abpkit.runtime.arrays import Array


@dataclass(frozen=True)
class Span:
    """The values that stand for black and for white: one for all channels, or one for each."""

    black: tuple[float, ...] = (0.0,)
    white: tuple[float, ...] = (1.0,)

    @property
    def width(self) -> Array:
        return np.subtract(self.white, self.black)

    def to_unit(self, values: Array) -> Array:
        """Channels are last, here and below. Doubles keep a small range about a large value."""
        return (values - np.array(self.black)) / self.width

    def from_unit(self, values: Array) -> Array:
        return np.array(self.black) + self.width * values


@dataclass(frozen=True)
class Coding:
    """How pixels stand for a picture.

    span: in shares of their type's range or, if they are `raw` measurements, in their own units.
    alpha: a 2nd or 4th channel is transparency.
    """

    span: Span = Span()
    raw: bool = False
    alpha: bool = True

    def levels(self, pixels: Array) -> float:
        return 1.0 if self.raw else white_of(pixels.dtype)

    def picture(self, pixels: Array, name: str, where: object) -> Example:
        """The picture of [H, W] or [H, W, channels] pixels, clipped to any narrower span."""
        pixels = pixels.reshape(*pixels.shape[:2], -1)
        if self.span == Span():
            values = to_tensor(pixels, where).div_(self.levels(pixels))
        elif self.alpha and pixels.shape[2] in (2, 4):
            opacity = ORDINARY.picture(pixels, name, where).alpha
            return Example(name, self.picture(pixels[..., :-1], name, where).values, opacity)
        else:
            values = to_tensor(self.span.to_unit(pixels / self.levels(pixels)), where).clamp_(0, 1)
        values = values.movedim(-1, 0)
        if self.alpha and len(values) in (2, 4):
            return Example(name, values[:-1], values[-1:])
        return Example(name, values)

    def pixels_like(self, picture: Tensor, pixels: Array, opaque_below: float = 1.0) -> Array:
        """A result in its input's shape and type. Unchanged values are kept bit for bit."""
        before = self.picture(pixels, "", "DATA")
        same = picture == before.values
        values = self.span.from_unit(picture.movedim(0, -1).numpy())
        if before.alpha is not None:
            values = np.concatenate([values, np.ones_like(values[..., :1])], -1)
            same = torch.cat([same, before.alpha >= opaque_below])
        values = self.levels(pixels) * values
        kept = same.movedim(0, -1).reshape(pixels.shape).numpy()
        return np.where(kept, pixels, cast(values.reshape(pixels.shape), pixels.dtype))


ORDINARY = Coding()


def white_of(dtype: np.dtype[np.generic]) -> float:
    """The value of white in an ordinary picture of a type."""
    if dtype.kind not in "iu":
        return 1.0
    return 65535.0 if dtype.kind == "u" and dtype.itemsize == 2 else 255.0


def as_shades(pictures: Tensor, span: Span) -> Tensor:
    """Some [..., channels, H, W] pictures as a file shows them. Measurements span all shades."""
    if span == Span() or min(span.black) < 0 or max(span.white) > 1:
        return pictures
    return (
        torch.from_numpy(span.from_unit(pictures.movedim(-3, -1).numpy())).float().movedim(-1, -3)
    )


def to_pixels(picture: Tensor, dtype: type[np.unsignedinteger] = np.uint8) -> Array:
    """The whole numbers of a [channels, H, W] picture, as [H, W] or [H, W, 3]."""
    scaled = picture.clamp(0, 1).mul_(np.iinfo(dtype).max).round_()
    return scaled.movedim(0, -1).squeeze(-1).numpy().astype(dtype)


def needs_16_bits(picture: Tensor) -> bool:
    """Whether a picture has shades that 8 bits cannot hold."""
    shades = picture.nan_to_num() * 255
    return bool((shades - shades.round()).abs_().max() > 1e-3)
