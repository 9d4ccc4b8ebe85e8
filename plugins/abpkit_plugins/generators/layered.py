"""The `fast` network for objects: it paints a few smooth layers, and says which shows where."""

import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.plugin import Generator, hookimpl
from abpkit_plugins.generators._layers import cells, doublings

LAYERS = 4
SHARPNESS = 4.0  # Scales the logits that choose a layer, so that edges can form early.
DETAIL = 0.4
_WIDTHS = (128, 64, 48, 32, 24, 16, 16, 16)


class _Enlarge(nn.Module):
    """Bilinear interpolation as two matrix products, whose gradient is far cheaper."""

    down: Tensor
    across: Tensor

    def __init__(self, size: list[int], factor: int) -> None:
        super().__init__()
        for name, side in zip(("down", "across"), size, strict=True):
            matrix = functional.interpolate(torch.eye(side)[None], side * factor, mode="linear")
            self.register_buffer(name, matrix[0], persistent=False)

    def forward(self, pictures: Tensor) -> Tensor:
        return self.down.T @ (pictures @ self.across)


def _doubling(above: int, below: int) -> nn.Module:
    return nn.Sequential(nn.ConvTranspose2d(above, below, 4, 2, 1), nn.LeakyReLU(0.2, inplace=True))


class _Layered(nn.Module):
    """At 64×64: colours at 8×8, their outlines at 32×32, and detail added at full size.

    Colour times outline lets a shape learned in one colour serve in any other. All convolutions
    are wide and on small grids, which uses a processor well.
    """

    def __init__(self, channels: int, size: tuple[int, ...], latent_dim: int) -> None:
        super().__init__()
        depth = doublings(size)
        *widths, last = _WIDTHS[: depth - 1]
        self.top = (*cells(size, 2**depth), widths[0])
        self.linear = nn.Linear(latent_dim, math.prod(self.top))
        self.coarse = nn.Sequential(*itertools.starmap(_doubling, itertools.pairwise(widths)))
        self.colours = nn.Conv2d(widths[-1], LAYERS * channels, 1)
        assert self.colours.bias is not None
        nn.init.normal_(self.colours.bias, std=0.3)  # Layers that start alike would stay alike.
        self.split = [4 * LAYERS, 16 * channels]
        self.fine = nn.Sequential(
            _doubling(widths[-1], last), nn.Conv2d(last, sum(self.split), 3, padding=1)
        )
        eighth = [side * 2 ** (depth - 3) for side in self.top[:2]]
        self.to_half = _Enlarge(eighth, 4)
        self.to_full = _Enlarge([4 * side for side in eighth], 2)

    def forward(self, latents: Tensor) -> Tensor:
        top = functional.leaky_relu(self.linear(latents), 0.2).unflatten(1, self.top)
        features = self.coarse(top.movedim(-1, 1))
        # From here on, channels come first: arithmetic on only three channels last is slow.
        colours = self.to_half(self.colours(features).contiguous()).unflatten(1, (LAYERS, -1))
        logits, detail = self.fine(features).contiguous().split(self.split, dim=1)
        shares = (SHARPNESS * functional.pixel_shuffle(logits, 2)).softmax(1)
        painted: Tensor = self.to_full((shares[:, :, None] * colours).sum(1))
        return painted.add(functional.pixel_shuffle(detail, 4), alpha=DETAIL)


class Layered(Generator):
    """Pictures, as a few smooth layers and a choice of which shows where."""

    axes = 2
    mixed_precision = True

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        return _Layered(shape[0], shape[1:], latent_dim)


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"layered": Layered}
