"""Layers that several networks of the `fast` preset share. All are narrow and unnormalised."""

import itertools
import math
from collections.abc import Sequence

from torch import Tensor, nn

from abpkit.plugin import crop_centre


def activation() -> nn.Module:
    return nn.LeakyReLU(0.2, inplace=True)


def upsampling(channels: list[int], outputs: int, padded: bool) -> list[nn.Module]:
    """Each layer doubles the size. Unpadded, it keeps only what no edge has touched."""
    layers: list[nn.Module] = []
    for above, below in itertools.pairwise(channels):
        layers += [nn.ConvTranspose2d(above, below, 4, 2, 1 if padded else 2), activation()]
    # A transposed convolution to so few channels is several times slower than this.
    return [
        *layers,
        nn.Conv2d(channels[-1], 4 * outputs, 3, padding=int(padded)),
        nn.PixelShuffle(2),
    ]


def cells(size: Sequence[int], stride: int) -> tuple[int, ...]:
    """How many cells of `stride` cover each side."""
    return tuple(-(-side // stride) for side in size)


def doublings(size: Sequence[int]) -> int:
    """How many take a grid of about 4×4 to this size."""
    return max(3, int(math.log2(max(size) / 4)))


class Shortcut(nn.Module):
    """A linear map plus a network: the network need only learn what is not linear."""

    def __init__(self, linear: nn.Module, deep: nn.Module) -> None:
        super().__init__()
        self.linear = linear
        self.deep = deep

    def forward(self, latents: Tensor) -> Tensor:
        deep = self.deep(latents)
        output: Tensor = deep + crop_centre(self.linear(latents), deep.shape[2:])
        return output
