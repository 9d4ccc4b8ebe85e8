"""Generators whose Z is a field, so that a larger Z gives a larger texture or a longer sound."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from abpkit.core.tensors import cells_needed, crop, crop_centre
from abpkit.model.generator import Copies, Generator

TILE_VALUES = 512**2  # Positions rendered at once: keeps the activations to some 100 MB.


class FieldGenerator(Generator):
    """A convolutional f that makes `stride` positions along each axis for each cell of Z.

    reach: how many cells to either side affect a cell's output.
    margin: spare cells around a training example. An unpadded network needs `reach` of them.
    shifts: train on copies that lie differently on the grid of cells, each with its own Z, so
        that no position within a cell is special. The field gets one more cell for this.

    Examples:
        >>> class Blocks(FieldGenerator):
        ...     stride, reach = 4, 0
        ...     def build(self, shape, latent_dim):
        ...         return torch.nn.ConvTranspose2d(latent_dim, shape[0], 4, 4)
        >>> Blocks().assemble((3, 16, 16), latent_dim=2).latent_shape
        (2, 4, 4)
    """

    stride: int
    reach: int
    margin: int = 0
    shifts: bool = False

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(cells + self.shifts for cells in cells_needed(self.shape[1:], self.stride))

    @property
    def latent_shape(self) -> tuple[int, ...]:
        return (self.latent_dim, *(cells + 2 * self.margin for cells in self.grid))

    def _shift(self, copy: Any) -> list[Any]:
        # Odd multipliers visit every offset once, and put successive copies far apart.
        jumps = (self.stride * 5 // 8 | 1, self.stride * 3 // 8 | 1)
        return [copy * jump % self.stride * self.shifts for jump in jumps[: len(self.grid)]]

    def forward(self, latents: Tensor, copies: Copies | None = None) -> Tensor:
        outputs = crop_centre(self.decode(latents), [cells * self.stride for cells in self.grid])
        copies = [0] * len(outputs) if copies is None else copies
        return torch.stack([self._window(*pair) for pair in zip(outputs, copies, strict=True)])

    def _window(self, output: Tensor, copy: int | Tensor) -> Tensor:
        """The part of one output that a copy of the example lies on."""
        if not isinstance(copy, Tensor):
            return crop(output, self._shift(copy), self.shape[1:])
        for axis, shift in enumerate(self._shift(copy), start=1):
            places = shift + torch.arange(self.shape[axis], device=output.device)
            output = output.index_select(axis, places)
        return output

    def render(self, field: Tensor, size: Sequence[int]) -> Tensor:
        """The [channels, *size] output from the corner of a field that wraps around.

        It is made in tiles. Each sees all the cells that affect it, so no seam exists.
        """
        side = max(1, round(TILE_VALUES ** (1 / len(size))) // self.stride)
        output = field.new_empty(self.shape[0] * max(self.logits, 1), *size)
        grid = cells_needed(size, self.stride)
        for corner in itertools.product(*(range(0, cells, side) for cells in grid)):
            counts = [min(side, cells - low) for low, cells in zip(corner, grid, strict=True)]
            window = field
            for axis, (low, count) in enumerate(zip(corner, counts, strict=True), start=1):
                cells = torch.arange(
                    low - self.reach, low + count + self.reach, device=field.device
                )
                window = window.index_select(axis, cells % field.shape[axis])
            tile = crop_centre(self.decode(window[None]), [n * self.stride for n in counts])[0]
            place = crop(output, [low * self.stride for low in corner], tile.shape[1:])
            place.copy_(crop(tile, [0] * len(size), place.shape[1:]))
        return output

    def interior(self, latents: Tensor) -> Tensor:
        size = [max(cells - 2 * self.shifts, 1) for cells in self.grid]
        return crop_centre(latents, size)

    def to_cells(self, signals: Tensor, copy: int = 0) -> Tensor:
        for axis, shift in enumerate(self._shift(copy), start=2):
            length = signals.shape[axis]
            places = torch.arange(self.latent_shape[axis - 1] * self.stride, device=signals.device)
            places = (places - shift - self.margin * self.stride) % (2 * length)
            mirrored = torch.minimum(places, 2 * length - 1 - places)
            signals = signals.index_select(axis, mirrored).unfold(axis, self.stride, self.stride)
        return signals.movedim(1, len(self.grid) + 1).flatten(len(self.grid) + 1)

    def from_cells(self, cells: Tensor) -> Tensor:
        axes = len(self.grid)
        signals = cells.unflatten(-1, (self.shape[0], *[self.stride] * axes)).movedim(axes + 1, 1)
        for axis in range(2, 2 + axes):
            signals = signals.movedim(2 + axes, axis + 1).flatten(axis, axis + 1)
        return crop(signals, [self.margin * self.stride] * axes, self.shape[1:])
