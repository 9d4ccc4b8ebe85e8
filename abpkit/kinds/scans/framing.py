"""Bring pictures to the field of view and the size that their file's header asks for."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.

from abpkit.media.formats import Facts
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError

LARGEST_SIDE = 4096
WIDEST = 4.0  # In encoded fields of view.


@dataclass(frozen=True)
class Frame:
    """For each axis: the share of the picture that is `shown`, and its `size`, or 0 for any."""

    shown: tuple[float, ...] = (1.0, 1.0)
    size: tuple[int, ...] = (0, 0)

    @classmethod
    def of(cls, facts: Facts) -> Self:
        frame = cls(tuple(facts.get("shown", cls.shown)), tuple(facts.get("size", cls.size)))
        if not (
            0 <= min(frame.size) <= max(frame.size) <= LARGEST_SIDE and max(frame.shown) < WIDEST
        ):
            raise AbpError(f"its reconSpace is too large. Give up to {LARGEST_SIDE} pixels a side.")
        return frame

    def applied(self, pictures: Array) -> Array:
        """[count, H, W, channels], cut or padded about their middle and Fourier-interpolated."""
        for axis, (share, size) in enumerate(zip(self.shown, self.size, strict=True), start=1):
            side = pictures.shape[axis]
            wanted = max(round(share * side), 1)
            if wanted != side:
                margins = [(wanted, wanted) if own == axis else (0, 0) for own in range(4)]
                first = wanted + side // 2 - wanted // 2
                pictures = np.pad(pictures, margins).take(range(first, first + wanted), axis)
            if size not in (0, wanted):
                finer = scipy.signal.resample(np.fft.ifftshift(pictures, axis), size, axis=axis)
                pictures = np.fft.fftshift(finer, axis).astype(pictures.dtype)
        return np.ascontiguousarray(pictures)
