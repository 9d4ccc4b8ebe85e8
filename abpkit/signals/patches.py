"""Cut overlapping patches from a signal, and add them up again."""

from collections.abc import Sequence

import torch
from torch import Tensor


def patch_cells(starts: Sequence[Tensor], side: int, grid: Sequence[int]) -> Tensor:
    """[patches, cells]: where each patch lies on a flattened grid that wraps around.

    starts: for each axis. There is a patch at every combination of them.

    Examples:
        >>> patch_cells([torch.tensor([0, 3])], side=2, grid=[4]).tolist()
        [[0, 1], [3, 0]]
    """
    device = starts[0].device
    cells = torch.zeros(1, 1, dtype=torch.long, device=device)
    for start, length in zip(starts, grid, strict=True):
        along = (start[:, None] + torch.arange(side, device=device)) % length
        combined = cells[:, None, :, None] * length + along[None, :, None, :]
        cells = combined.flatten(2).flatten(0, 1)
    return cells


class PatchAverage:
    """The weighted mean of overlapping patches: Σₚ wₚ yₚ / Σₚ wₚ at each cell of a canvas.

    like: a canvas, [..., channels, cells].

    Examples:
        >>> average = PatchAverage(torch.zeros(1, 3))
        >>> cells = torch.tensor([[0, 1], [1, 2]])
        >>> average.add(cells, torch.tensor([[[2.0, 2.0], [4.0, 4.0]]]), torch.ones(1))
        >>> average.mean().tolist()
        [[2.0, 3.0, 4.0]]
    """

    def __init__(self, like: Tensor) -> None:
        self.total = like.new_zeros(like.shape)
        self.weight = like.new_zeros(*like.shape[:-2], 1, like.shape[-1])

    def add(self, cells: Tensor, patches: Tensor, weights: Tensor) -> None:
        """cells: [patches, size], as from `patch_cells`. patches: [..., channels, patches, size].

        weights: they broadcast over the patches, and are the same for every channel.
        """
        weights = weights.expand(*self.weight.shape[:-1], *cells.shape)
        for sums, terms in ((self.total, weights * patches), (self.weight, weights)):
            index = cells.flatten().expand(*sums.shape[:-1], -1)
            sums.scatter_add_(-1, index, terms.flatten(-2))

    def mean(self) -> Tensor:
        """NaN wherever no patch lies."""
        return self.total / self.weight
