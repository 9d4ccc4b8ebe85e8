"""Small operations on tensors that are laid out as [batch, channels, ...]."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

CHUNK_VALUES = 2**22  # So many values are worked on at once.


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


def chunks(count: int, values_each: int, most: int = 0) -> list[slice]:
    """The rows from 0 to `count`, in pieces that are small enough to work on."""
    size = max(1, (most or CHUNK_VALUES) // values_each)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def value_and_gradient(energy: Callable[[Tensor], Tensor], at: Tensor) -> tuple[Tensor, Tensor]:
    """Each example's energy at a point, and its gradient there by autograd. Both are detached."""
    with torch.enable_grad():
        leaf = at.detach().requires_grad_()
        value = energy(leaf)
        (gradient,) = torch.autograd.grad(value.sum(), leaf)
    return value.detach(), gradient
