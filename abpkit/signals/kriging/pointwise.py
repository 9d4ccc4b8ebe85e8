"""Undo a sensor that bends or clips each value on its own.

Where it clips there is no slope to follow, so Gauss-Newton steps would stay where they start.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.runtime.seeds import stream
from abpkit.signals.kriging.decoding import is_linear

HALVINGS = 14

Sense = Callable[[Tensor, Measurements], Tensor]


def is_a_rising_curve(sense: Sense, known: Measurements, like: Tensor) -> bool:
    """On [0, 1], and not a straight line."""
    if known.values[0].numel() != like[0].numel() or is_linear(sense, known, like):
        return False
    *pair, coin = torch.rand(3, 1, *like.shape[1:], generator=stream(0, "curve")).to(like.device)
    low = torch.minimum(*pair)
    high = torch.maximum(*pair)
    at_low, at_high, mixed = (
        sense(x, known[:1]).reshape(x.shape) for x in (low, high, low.where(coin < 0.5, high))
    )
    return bool((at_low <= at_high).all()) and mixed.allclose(at_low.where(coin < 0.5, at_high))


def nearest_preimage(sense: Sense, known: Measurements, around: Tensor) -> Measurements:
    """For each reading, the value nearest to `around` that would give it, by bisection."""

    def read(signals: Tensor) -> Tensor:
        return sense(signals, known).reshape(around.shape)

    least, most = (read(torch.full_like(around, end)) for end in (0, 1))
    near = around.clamp(0, 1)
    wanted = known.values.reshape(around.shape).clamp(least, most)
    way = (wanted - read(near)).sign()
    far = (near + way).clamp(0, 1)
    for _ in range(HALVINGS):
        middle = (near + far) / 2
        is_short = way * (wanted - read(middle)) > 0
        near = middle.where(is_short, near)
        far = far.where(is_short, middle)
    return Measurements.without(far.where(known.observed.reshape(far.shape), torch.nan))
