"""The local level's generator: overlapping patches make a picture by their weighted mean."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

STRIDE = 3
_ORDER = (0, 4, 8, 1, 5, 6, 2, 3, 7)  # Successive grids differ in both directions.


@dataclass(frozen=True)
class PatchGrid:
    """One of the nine ways to lay patches on pictures of a shape, chosen by its `turn`."""

    shape: tuple[int, ...]
    side: int
    turn: int

    @property
    def _margins(self) -> tuple[int, int, int, int]:
        down, across = divmod(_ORDER[self.turn % len(_ORDER)], STRIDE)
        return self.side - 1 - across, self.side - 1, self.side - 1 - down, self.side - 1

    def cut(self, pictures: Tensor) -> Tensor:
        """[patches, channels, side²]."""
        padded = functional.pad(pictures, self._margins, mode="reflect")
        patches = padded.unfold(2, self.side, STRIDE).unfold(3, self.side, STRIDE)
        return patches.movedim(1, 3).reshape(-1, self.shape[1], self.side**2)

    def add_up(self, patches: Tensor) -> Tensor:
        """At each pixel, the sum of the patches that cover it."""
        (left, right, top, bottom), (count, _, height, width) = self._margins, self.shape
        columns = patches.reshape(count, -1, patches[0].numel()).mT
        size = top + height + bottom, left + width + right
        sums = functional.fold(columns, size, self.side, stride=STRIDE)
        return sums[..., top : top + height, left : left + width]

    def cover(self, weights: Tensor) -> Tensor:
        """The same for one number a patch."""
        (left, _, top, bottom), (count, _, height, width) = self._margins, self.shape
        rows = (top + height + bottom - self.side) // STRIDE + 1
        box = torch.ones(1, 1, self.side, self.side, device=weights.device)
        sums = functional.conv_transpose2d(weights.view(count, 1, rows, -1), box, stride=STRIDE)
        return sums[..., top : top + height, left : left + width]
