"""Between a file's pixels, channels last, and pictures on [0, 1], channels first."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.media.arrays import Array, cast, to_tensor
from abpkit.media.formats import Facts


@dataclass(frozen=True)
class Span:
    """The values that stand for black and for white: one for all channels, or one for each."""

    black: tuple[float, ...] = (0.0,)
    white: tuple[float, ...] = (1.0,)

    @classmethod
    def of(cls, facts: Facts) -> Self:
        """A model's, which is [0, 1] unless it learned from measurements."""
        return cls(*map(tuple, facts.get("span", ())))

    @classmethod
    def of_type(cls, dtype: np.dtype[np.generic]) -> Self:
        """That of an ordinary picture."""
        if dtype.kind not in "iu":
            return cls()
        return cls(white=(65535.0 if dtype.kind == "u" and dtype.itemsize == 2 else 255.0,))

    @property
    def facts(self) -> Facts:
        return {"span": [list(self.black), list(self.white)]}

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
    """span: that of some pixels; None takes their type's. alpha: a 2nd or 4th channel is that."""

    span: Span | None = None
    alpha: bool = True

    def picture(self, pixels: Array, name: str, where: object) -> Example:
        """From [H, W] or [H, W, channels]. What lies beyond a given span is clipped to it."""
        pixels = pixels.reshape(*pixels.shape[:2], -1)
        if self.span is None:
            values = to_tensor(pixels, where).div_(Span.of_type(pixels.dtype).white[0])
        else:
            values = to_tensor(self.span.to_unit(pixels), where).clamp_(0, 1)
        values = values.movedim(-1, 0)
        if self.alpha and len(values) in (2, 4):
            return Example(name, values[:-1], values[-1:])
        return Example(name, values)

    def pixels_like(self, picture: Tensor, pixels: Array) -> Array:
        """A result in its input's shape and type. Unchanged values are kept bit for bit."""
        before = self.picture(pixels, "", "DATA")
        same = picture == before.values
        if before.alpha is not None:  # A result is opaque.
            picture = torch.cat([picture, torch.ones_like(before.alpha)])
            same = torch.cat([same, before.alpha == 1])
        values = (self.span or Span.of_type(pixels.dtype)).from_unit(picture.movedim(0, -1).numpy())
        kept = same.movedim(0, -1).reshape(pixels.shape).numpy()
        return np.where(kept, pixels, cast(values.reshape(pixels.shape), pixels.dtype))


ORDINARY = Coding()


def to_pixels(picture: Tensor, dtype: type[np.unsignedinteger] = np.uint8) -> Array:
    """[H, W] or [H, W, 3] whole numbers from [channels, H, W]."""
    scaled = picture.clamp(0, 1).mul_(np.iinfo(dtype).max).round_()
    return scaled.movedim(0, -1).squeeze(-1).numpy().astype(dtype)


def needs_16_bits(picture: Tensor) -> bool:
    """Whether a picture has shades that 8 bits cannot hold."""
    shades = picture.nan_to_num() * 255
    return bool((shades - shades.round()).abs_().max() > 1e-3)
