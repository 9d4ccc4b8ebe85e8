"""The `fast` network for frames: a picture that Z repaints and bends."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.plugin import Generator, crop_centre, hookimpl
from abpkit_plugins.generators._layers import activation, cells, doublings
from abpkit_plugins.generators.convolutional import Convolutional

# Gains set how fast each path learns. Bending is quickest, so it takes all that it can explain.
BENDING, SWAYING, PAINTING, LINEAR = 0.05, 0.3, 0.2, 0.1


class _Displacement(nn.Module):
    """[batch, 2, H, W], in half sides: a coarse linear field, plus a finer one from a network."""

    def __init__(self, size: tuple[int, ...], latent_dim: int) -> None:
        super().__init__()
        self.size = size
        top = cells(size, 2 ** doublings(size))
        self.coarse = (2, 2 * top[0], 2 * top[1])
        self.linear = nn.Linear(latent_dim, math.prod(self.coarse), bias=False)
        last = nn.ConvTranspose2d(32, 2, 4, 2, 1, bias=False)
        self.deep = nn.Sequential(
            nn.Linear(latent_dim, 64 * math.prod(top)),
            activation(),
            nn.Unflatten(1, (64, *top)),
            nn.ConvTranspose2d(64, 32, 4, 2, 1),
            activation(),
            last,
        )
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(last.weight)

    def forward(self, latents: Tensor) -> Tensor:
        coarse = self.linear(latents).unflatten(1, self.coarse)
        coarse = functional.interpolate(coarse, scale_factor=2, mode="bilinear")
        field = BENDING * self.deep(latents).add(coarse, alpha=SWAYING).float()
        return functional.interpolate(field, self.size, mode="bilinear")


class _Frames(nn.Module):
    """Frames differ little from their mean, so what is painted is in units of that difference."""

    mean: Tensor
    spread: Tensor
    places: Tensor

    def __init__(self, shape: tuple[int, ...], latent_dim: int) -> None:
        super().__init__()
        self.still = nn.Parameter(torch.zeros(shape))
        self.deep = Convolutional().build(shape, latent_dim)
        self.displacement = _Displacement(shape[1:], latent_dim)
        self.linear = nn.Linear(latent_dim, math.prod(shape))
        for weight in self.linear.parameters():
            nn.init.zeros_(weight)
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("spread", torch.ones(()))
        places = functional.affine_grid(torch.eye(2, 3)[None], [1, *shape], align_corners=False)
        self.register_buffer("places", places[0], persistent=False)

    def forward(self, latents: Tensor) -> Tensor:
        painted = crop_centre(self.deep(latents), self.mean.shape[1:]).contiguous()
        picture = (self.mean + self.spread * self.still).addcmul(painted, PAINTING * self.spread)
        places = self.places + self.displacement(latents).movedim(1, -1)
        bent = functional.grid_sample(picture, places, "bilinear", "border", align_corners=False)
        return bent.addcmul(self.linear(latents).view_as(bent), LINEAR * self.spread)


class Warped(Generator):
    """Frames, as a picture that Z bends. Between two frames, an edge moves and does not fade."""

    axes = 2
    mixed_precision = True
    network: _Frames

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        return _Frames(shape, latent_dim)

    def start_from(self, mean: Tensor, loadings: Tensor) -> None:
        # With the loadings in place, fading would leave nothing for bending to learn.
        self.network.mean.copy_(mean.view(self.shape))
        self.network.spread.copy_(loadings.square().sum(0).mean().sqrt().clamp(min=1e-3))


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"warped": Warped}
