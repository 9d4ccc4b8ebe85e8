"""What a model of pictures keeps of their units."""

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from abpkit.media.pixels import Coding, Span
from abpkit.media.schema import Schema
from abpkit.runtime.arrays import Array


@dataclass(frozen=True)
class PictureSchema(Schema):
    """The values that a model's black and white stand for.

    Attributes:
        span: Those values, which are 0 and 1 unless it learned from measurements.
        levels: The white of the files' type, if the span is in shares of that, and not in units.
        any_span: Ordinary pictures are scaled to the span, wherever that lies.
    """

    span: Span = field(default_factory=Span)
    levels: float | None = None
    any_span: bool = False

    @property
    def coding_of_files(self) -> Coding:
        """The coding of picture files. A narrow range of shades, once learned, stays the range."""
        return Coding(self.span if self.levels else Span())

    @property
    def error_unit(self) -> float:
        widths = self.span.width
        if len(widths) > 1 or self.any_span:
            return 1.0
        return float(widths[0] * (self.levels or 1))

    def fits(self, shape: tuple[int, ...]) -> bool:
        span = self.span
        return (
            {len(span.black), len(span.white)} <= {1, shape[0]}
            and self.levels in (None, 1, 65535)
            and all(0 < width < math.inf for width in span.width)
        )

    def arrange(self, signals: Tensor) -> Array:
        return self.span.from_unit(super().arrange(signals)).astype(np.float32)
