"""The paper's 5×5 transposed convolution of stride 2, with less arithmetic.

Its output falls into four phases, each an ordinary convolution of at most 3×3 taps. While W stands
still, as it does through all the Langevin steps of a visit, Winograd's minimal filtering gives a
4×4 tile of all four from 121 multiplications in place of 400.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

TILE = 4
SPAN = 6
TILES_AT_ONCE = 256  # Enough rows for a fast matrix product, and few enough for the cache.
FEWEST_TILES = 16  # Fewer would not repay reading the transformed weights.
FEW_CHANNELS = 16  # To fewer, a transposed convolution is unduly slow.
_POINTS = (0.0, 1.0, -1.0, 2.0, -0.5)  # And infinity. These lose the least to rounding.

# An odd phase's first tap is zero, and so is its product at the point 0. In this order, each
# phase's other products lie together.
_ORDER = [
    *(SPAN * row for row in range(1, SPAN)),
    *(SPAN * row + column for row in range(1, SPAN) for column in range(1, SPAN)),
    *range(1, SPAN),
    0,
]
_PHASES = {(0, 0): slice(0, 36), (0, 1): slice(5, 35), (1, 0): slice(0, 30), (1, 1): slice(5, 30)}


def _evaluation(terms: int) -> Tensor:
    """[6, terms]: from a polynomial's coefficients to its values at the points."""
    finite = torch.tensor(_POINTS, dtype=torch.float64)[:, None] ** torch.arange(terms)
    return torch.cat([finite, torch.eye(terms)[-1:]])


def _in_the_plane(matrix: Tensor) -> Tensor:
    return torch.kron(matrix.contiguous(), matrix.contiguous())[_ORDER].float()


_INPUT = _in_the_plane(_evaluation(SPAN).inverse().T)
_TAPS = _in_the_plane(_evaluation(3))
_OUTPUT = _in_the_plane(_evaluation(TILE))


def _phase_taps(weight: Tensor) -> Tensor:
    """[2, 2, 3, 3, in, out]: each phase's kernel."""
    taps = functional.pad(weight, (0, 1, 0, 1)).unflatten(3, (3, 2)).unflatten(2, (3, 2))
    return taps.flip(2, 4).permute(3, 5, 2, 4, 0, 1)


def _phases(pictures: Tensor) -> Iterator[tuple[Tensor, slice]]:
    """Of [batch, H, W, C], each phase as a view [4, 4, batch, down, across, C], and its points."""
    tiled = pictures.unflatten(2, (-1, TILE, 2)).unflatten(1, (-1, TILE, 2))
    for (row, column), points in _PHASES.items():
        yield tiled[:, :, :, row, :, :, column].permute(2, 4, 0, 1, 3, 5), points


def _examples_at_once(height: int, width: int) -> int:
    return max(1, TILES_AT_ONCE * TILE**2 // (height * width))


class _Winograd(torch.autograd.Function):
    """From [batch, H, W, in] to [batch, 2H, 2W, out]. Only the input gets a gradient."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, filters: list[Tensor], bias: Tensor) -> Tensor:
        context.filters = filters
        count, height, width, channels = inputs.shape
        outputs = inputs.new_empty(count, 2 * height, 2 * width, len(bias))
        step = _examples_at_once(height, width)
        for source, target in zip(inputs.split(step), outputs.split(step), strict=True):
            padded = functional.pad(source, (0, 0, 1, 1, 1, 1))
            tiles = padded.unfold(1, SPAN, TILE).unfold(2, SPAN, TILE).permute(4, 5, 0, 1, 2, 3)
            values = (_INPUT @ tiles.reshape(SPAN**2, -1)).view(SPAN**2, -1, channels)
            for (phase, points), taps in zip(_phases(target), filters, strict=True):
                products = torch.bmm(values[points], taps).flatten(1)
                torch.add((_OUTPUT[points].T @ products).view(phase.shape), bias, out=phase)
        return outputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        filters = context.filters
        channels = context.filters[0].shape[1]
        count = len(gradient)
        height = gradient.shape[1] // 2
        width = gradient.shape[2] // 2
        down = height // TILE
        across = width // TILE
        step = _examples_at_once(height, width)
        result = gradient.new_empty(count, height, width, channels)
        for source, target in zip(gradient.split(step), result.split(step), strict=True):
            values = gradient.new_empty(SPAN**2, len(source) * down * across, channels)
            for (phase, points), taps in zip(_phases(source), filters, strict=True):
                products = _OUTPUT[points] @ phase.reshape(TILE**2, -1)
                products = products.view(len(taps), -1, taps.shape[2])
                values[points].baddbmm_(products, taps.mT, beta=len(taps) < SPAN**2)
            tiles = (_INPUT.T @ values.flatten(1)).view(SPAN, SPAN, -1, down, across, channels)
            target.copy_(_overlapped(tiles)[:, 1 : height + 1, 1 : width + 1])
        return result, None, None


def _overlapped(tiles: Tensor) -> Tensor:
    """The sum of [6, 6, batch, down, across, C] tiles that lie 4 apart."""
    count, down, across, channels = tiles.shape[2:]
    total = tiles.new_zeros(count, down + 1, TILE, across + 1, TILE, channels)
    for row, column in itertools.product((0, 1), repeat=2):
        part = tiles[TILE * row :, TILE * column :][:TILE, :TILE].permute(2, 3, 0, 4, 1, 5)
        cells = total[:, row : row + down, : part.shape[2], column : column + across]
        cells[..., : part.shape[4], :] += part
    return total.flatten(3, 4).flatten(1, 2)


class Doubling(nn.ConvTranspose2d):
    """It has the weights and the result of its base class, and takes the fastest way on a CPU."""

    def __init__(self, above: int, below: int) -> None:
        super().__init__(above, below, 5, 2, 2, 1)
        self._transformed: tuple[int, list[Tensor]] | None = None

    def forward(self, inputs: Tensor, output_size: list[int] | None = None) -> Tensor:
        assert self.bias is not None
        if self.weight.requires_grad:  # A fused optimiser changes it and not its version.
            self._transformed = None
        if inputs.is_cpu and self.out_channels < FEW_CHANNELS:
            taps = _phase_taps(self.weight).permute(5, 0, 1, 4, 2, 3).flatten(0, 2)
            phases = functional.conv2d(inputs, taps, self.bias.repeat_interleave(4), padding=1)
            return functional.pixel_shuffle(phases.contiguous(), 2)
        if not self._winograd_pays(inputs):
            return super().forward(inputs, output_size)
        outputs: Tensor = _Winograd.apply(inputs.movedim(1, -1), self._filters(), self.bias)
        return outputs.movedim(-1, 1)

    def _winograd_pays(self, inputs: Tensor) -> bool:
        count, _, height, width = inputs.shape
        return (
            inputs.is_cpu
            and not self.weight.requires_grad
            and inputs.dtype == torch.float32  # It would lose too much in bfloat16.
            and not torch.is_autocast_enabled("cpu")
            and height % TILE == width % TILE == 0
            and count * height * width >= FEWEST_TILES * TILE**2
        )

    def _filters(self) -> list[Tensor]:
        """For each phase, [points, in, out]. They are kept until W changes."""
        if self._transformed is None or self._transformed[0] != self.weight._version:
            taps = _phase_taps(self.weight)
            filters = [
                (_TAPS[points] @ taps[phase].reshape(9, -1)).unflatten(1, taps.shape[-2:])
                for phase, points in _PHASES.items()
            ]
            self._transformed = self.weight._version, filters
        return self._transformed[1]
