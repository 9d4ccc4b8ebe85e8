"""The ways in which overlapping patches are laid on a picture."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.tensors import crop_centre
from abpkit.signals.patches import PatchAverage, patch_cells

STRIDE = 3
N_GRIDS = STRIDE**2
_ORDER = (0, 4, 8, 1, 5, 6, 2, 3, 7)  # Successive grids differ in both directions.


class PatchGrids:
    """The grids of patches over [count, channels, H, W] pictures, mirrored beyond their edges.

    A `turn` chooses one of the nine grids. Patches are [channels, count · patches, side²].
    """

    def __init__(self, like: Tensor, side: int) -> None:
        self.like = like
        self.side = side
        self.margin = side - 1
        self.canvas = [length + 2 * self.margin for length in like.shape[2:]]

    def _cells(self, turn: int) -> Tensor:
        corner = divmod(_ORDER[turn % N_GRIDS], STRIDE)
        starts = [
            torch.arange(first, length - self.margin, STRIDE, device=self.like.device)
            for first, length in zip(corner, self.canvas, strict=True)
        ]
        return patch_cells(starts, self.side, self.canvas)

    def cut(self, pictures: Tensor, turn: int) -> Tensor:
        top, left = divmod(_ORDER[turn % N_GRIDS], STRIDE)
        padded = functional.pad(pictures, [self.margin] * 4, mode="reflect")[..., top:, left:]
        patches = padded.unfold(2, self.side, STRIDE).unfold(3, self.side, STRIDE)
        return patches.transpose(0, 1).reshape(pictures.shape[1], -1, self.side**2)

    def blank(self) -> PatchAverage:
        return PatchAverage(self.like.new_empty(*self.like.shape[:2], math.prod(self.canvas)))

    def add(self, average: PatchAverage, patches: Tensor, weights: Tensor, turn: int) -> None:
        """Add one grid's patches, which have [count · patches] weights."""
        count = len(self.like)
        by_picture = patches.unflatten(1, (count, -1)).transpose(0, 1)
        average.add(self._cells(turn), by_picture, weights.view(count, 1, -1, 1))

    def pictures(self, canvas: Tensor) -> Tensor:
        """The pictures of some [count, channels, cells] values, without the margins."""
        return crop_centre(canvas.unflatten(2, self.canvas), self.like.shape[2:])
