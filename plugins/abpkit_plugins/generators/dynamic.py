"""Frames that do not move: a linear dynamic system's picture, plus a learned correction."""

import math

import torch
from torch import Tensor, nn

from abpkit.plugin import Generator, crop_centre, hookimpl
from abpkit_plugins.generators.convolutional import Convolutional

_LINEAR_GAIN = 0.1  # Each linear weight sees one pixel alone, so it should move more gently.


class _Frames(nn.Module):
    """Frames differ little from their mean, so both paths work in units of that difference."""

    mean: Tensor
    spread: Tensor

    def __init__(self, shape: tuple[int, ...], latent_dim: int) -> None:
        super().__init__()
        self.linear = nn.Linear(latent_dim, math.prod(shape))
        self.deep = Convolutional().build(shape, latent_dim)
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("spread", torch.ones(()))

    def forward(self, latents: Tensor) -> Tensor:
        linear = self.linear(latents).unflatten(1, self.mean.shape)
        deep = crop_centre(self.deep(latents), self.mean.shape[1:])
        output: Tensor = self.mean + self.spread * (_LINEAR_GAIN * linear + deep)
        return output


class Dynamic(Convolutional):
    """Frames. It starts as the linear model of Doretto et al., and learns what that one cannot."""

    network: _Frames

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        # Principal components of the values say nothing of their logits.
        return super().build(shape, latent_dim) if self.logits else _Frames(shape, latent_dim)

    def start_from(self, mean: Tensor, loadings: Tensor) -> None:
        network = self.network
        network.mean.copy_(mean.view(self.shape))
        network.spread.copy_(loadings.square().sum(0).mean().sqrt().clamp(min=1e-3))
        network.linear.weight.zero_()[:, : len(loadings)] = (
            loadings.T / network.spread / _LINEAR_GAIN
        )
        network.linear.bias.zero_()


@hookimpl
def abp_generators() -> dict[str, type[Generator]]:
    return {"dynamic": Dynamic}
