"""Known factors C, as in f(Z, C): a label or a vector for each example.

Within a model, a condition is a row of numbers. A label is one-hot, and NaN where it is missing.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from abpkit.runtime.arrays import Array
from abpkit.runtime.devices import send

MOST_LABELS = 1000
WIDEST_VECTOR = 4096
LABEL_SIZE = 3.0  # A label then moves the input about as far as a few factors do.


@dataclass(frozen=True)
class Conditioning:
    """A model's `labels`, or else the mean and the standard deviation of its vectors' entries."""

    labels: list[int | str] = field(default_factory=list)
    centre: list[float] = field(default_factory=list)
    unit: list[float] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.labels or self.centre)

    @property
    def is_sound(self) -> bool:
        """Whether training could have given it. A checkpoint's is untrusted."""
        if self.labels:
            return len(set(self.labels)) == len(self.labels) <= MOST_LABELS and not self.centre
        has_units = all(0 < unit < math.inf for unit in self.unit)
        return 0 < len(self.centre) == len(self.unit) <= WIDEST_VECTOR and has_units

    @property
    def codes(self) -> list[int]:
        """The labels as whole numbers: themselves if they can index a table, else their places."""
        numbers = [label for label in self.labels if isinstance(label, int) and label >= 0]
        return numbers if len(numbers) == self.width else list(range(self.width))

    def standardised(self, rows: Tensor) -> Tensor:
        """The conditions on the scale of Z, as our own networks take them."""
        if self.labels:
            return LABEL_SIZE * (rows - 1 / self.width)
        centre, unit = send(torch.tensor([self.centre, self.unit]), rows.device)
        standard: Tensor = (rows - centre) / unit
        return standard

    def decoded(self, rows: Tensor) -> Array:
        """The conditions as the user would give them."""
        if not self.labels:
            return rows.numpy(force=True)
        return np.array(self.labels)[rows.argmax(1).cpu().numpy()]


def joined(latents: Tensor, conditions: Tensor | None) -> Tensor:
    """The generator's input: each Z, followed by any condition."""
    return latents if conditions is None else torch.cat([latents, conditions], 1)
