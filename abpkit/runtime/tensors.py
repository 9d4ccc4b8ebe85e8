"""Broadcast over, and cut windows from, tensors laid out as [batch, channels, ...]."""

import math
from collections.abc import Sequence

from torch import Tensor


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """View [channels] so that it broadcasts over `like`, which is [batch, channels, ...]."""
    return values.view(-1, *[1] * (like.ndim - 2))


def per_example(values: Tensor, like: Tensor) -> Tensor:
    """View [batch] so that it broadcasts over `like`, which is [batch, ...]."""
    return values.view(-1, *[1] * (like.ndim - 1))


def crop(signals: Tensor, start: Sequence[int], size: Sequence[int]) -> Tensor:
    """A window of the last axes."""
    for axis, (low, side) in enumerate(zip(start, size, strict=True), start=-len(size)):
        signals = signals.narrow(axis, low, min(side, signals.shape[axis] - low))
    return signals


def crop_centre(signals: Tensor, size: Sequence[int]) -> Tensor:
    """The middle of [batch, channels, ...] signals.

    Examples:
        >>> import torch
        >>> crop_centre(torch.arange(5).view(1, 1, 5), [3])
        tensor([[[1, 2, 3]]])
    """
    spare = [have - want for have, want in zip(signals.shape[2:], size, strict=True)]
    return crop(signals, [extra // 2 for extra in spare], size) if any(spare) else signals


def cells_needed(size: Sequence[int], stride: int) -> tuple[int, ...]:
    """How many cells of `stride` cover each side."""
    return tuple(math.ceil(side / stride) for side in size)
