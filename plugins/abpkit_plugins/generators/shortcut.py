"""The `fast` network for objects that are nearly linear."""

import math

import torch
from torch import Tensor, nn

from abpkit.plugin import Generator, crop_centre, hookimpl
from abpkit_plugins.generators.layered import Layered


class _Corrected(nn.Module):
    """The loadings do not learn: noisy gradients would only blur what PCA found exactly."""

    mean: Tensor
    loadings: Tensor

    def __init__(self, shape: tuple[int, ...], latent_dim: int) -> None:
        super().__init__()
        self.deep = Layered().build(shape, latent_dim)
        self.gain = nn.Parameter(torch.zeros(()))  # It starts as PCA, and stays so if that is best.
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("loadings", torch.zeros(latent_dim, math.prod(shape)))

    def forward(self, latents: Tensor) -> Tensor:
        with torch.autocast(latents.device.type, enabled=False):
            linear = self.mean + (latents @ self.loadings).unflatten(1, self.mean.shape)
        return linear + self.gain * crop_centre(self.deep(latents), self.mean.shape[1:])


class Shortcut(Generator):
    """Pictures, as their principal components plus what a layered network learns to add."""

    axes = 2
    mixed_precision = True
    network: _Corrected

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        return _Corrected(shape, latent_dim)

    def start_from(self, mean: Tensor, loadings: Tensor) -> None:
        self.network.mean.copy_(mean.view(self.shape))
        self.network.loadings[: len(loadings)] = loadings


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"shortcut": Shortcut}
