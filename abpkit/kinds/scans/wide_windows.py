"""Take out the blotches that small patches leave of strong noise, by filtering in wide windows.

Each window's cosines are shrunk by p² / (p² + 1), where p are those of a first estimate. That is
the empirical Wiener filter, as in the second step of BM3D (Dabov et al., 2007).
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

SIDES = (16, 32)
OVERLAP = 4  # So many windows cover each pixel, along each axis.
SHARE = 0.75  # Of the result. The first estimate has the rest.
ROWS_AT_ONCE = 16  # Of windows.


def _cosines(side: int, device: torch.device) -> Tensor:
    steps = torch.arange(side, device=device)
    return functional.normalize((torch.outer(steps, steps + 0.5) * math.pi / side).cos())


def _filtered(noisy: Tensor, first: Tensor, side: int) -> Tensor:
    """One [H, W] picture, whose noise is white with a variance of 1."""
    stride = side // OVERLAP
    cosines = _cosines(side, noisy.device)
    taper = torch.kaiser_window(side, False, 2.0, device=noisy.device)
    both = functional.pad(torch.stack([noisy, first]), [side] * 4, "reflect")
    sums = torch.zeros_like(both)
    for top in range(0, both.shape[1] - side + 1, ROWS_AT_ONCE * stride):
        rows = slice(top, top + (ROWS_AT_ONCE - 1) * stride + side)
        windows = both[:, rows].unfold(1, side, stride).unfold(2, side, stride).flatten(1, 2)
        seen, guessed = cosines @ windows @ cosines.T
        gains = guessed.square() / (guessed.square() + 1)
        gains[:, 0, 0] = 1  # So that the mean does not depend on the camera's offset.
        weights = taper.outer(taper) / gains.square().sum((1, 2), keepdim=True)
        parts = torch.stack([weights * (cosines.T @ (gains * seen) @ cosines), weights])
        size = sums[0, rows].shape
        sums[:, rows] += functional.fold(parts.flatten(2).mT, size, side, stride=stride)[:, 0]
    return (sums[0] / sums[1])[side:-side, side:-side]


def refined(noisy: Tensor, first: Tensor) -> Tensor:
    """A better estimate of [count, channels, H, W] pictures than the `first`."""
    if min(noisy.shape[2:]) <= max(SIDES):
        return first
    pairs = zip(noisy.flatten(0, 1), first.flatten(0, 1), strict=True)
    each = [torch.stack([_filtered(*pair, side) for side in SIDES]).mean(0) for pair in pairs]
    return first.lerp(torch.stack(each).view_as(first), SHARE)
