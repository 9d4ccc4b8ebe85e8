"""The latent energy-based prior of Pang et al. (2020): p(Z) ∝ exp(-E(Z; α)) N(Z; 0, I).

The gradient of -log p in α is that of E at the inferred Z, less its mean over draws from p. Those
come from a short run of Langevin dynamics that starts at N(0, I). Samples take a longer run.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.plugin import AbpError, Layout, Neighbours, Prior, hookimpl

WIDTH = 128
LEARNING_STEPS = 20
SAMPLING_STEPS = 60
STEP_SIZE = 0.3
DRAWS = 64  # For each update of α.
MAX_DRIFT = 0.5
PENALTY = 0.03  # On E², which keeps the energy from growing too steep for the steps.
CURVATURE = 3.0  # About how sharply a learned energy bends.


class Energy(Prior):
    """A normal density, tilted by a small network that learns together with the generator."""

    learning_rate = 4e-3

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if len(layout.shape) > 1:
            raise AbpError(f"the Z of --model {layout.model} is a field. Use patches or gaussian.")
        (latent_dim,) = layout.shape
        self.first = nn.Parameter(torch.randn(latent_dim, WIDTH, generator=rng) / latent_dim**0.5)
        self.second = nn.Parameter(torch.randn(WIDTH, WIDTH, generator=rng) / WIDTH**0.5)
        self.biases = nn.Parameter(torch.zeros(2, WIDTH))
        self.last = nn.Parameter(torch.zeros(WIDTH))  # So the prior starts as N(0, I).

    def _hidden(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs of the two layers of SiLU."""
        inner = torch.addmm(self.biases[0], latents, self.first)
        return inner, torch.addmm(self.biases[1], functional.silu(inner), self.second)

    def _tilt(self, latents: Tensor) -> Tensor:
        """E(Z; α), as [batch]."""
        return functional.silu(self._hidden(latents)[1]) @ self.last

    def energy(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        return self._tilt(latents) + latents.square().sum(1) / 2

    def gradient(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        return self._score(latents)

    @torch.no_grad()
    def _score(self, latents: Tensor) -> Tensor:
        """The gradient of log p in Z. At this size, autograd's bookkeeping would cost the most."""
        inner, outer = self._hidden(latents)
        slope = torch.ops.aten.silu_backward(self.last.expand_as(outer), outer)
        slope = torch.ops.aten.silu_backward(slope @ self.second.T, inner)
        return torch.addmm(latents, slope, self.first.T, beta=-1, alpha=-1)

    def curvature(self) -> float:
        return CURVATURE

    def loss(
        self, latents: Tensor, neighbours: Neighbours, rng: torch.Generator | None = None
    ) -> Tensor:
        inferred = self._tilt(latents)
        drawn = self._tilt(self._short_run(DRAWS, LEARNING_STEPS, rng))
        return inferred - drawn.mean() + PENALTY * (inferred.square() + drawn.square().mean())

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        return self._short_run(shape[0], SAMPLING_STEPS, rng)

    def _short_run(self, count: int, steps: int, rng: torch.Generator | None) -> Tensor:
        """So many draws, each after some steps Z ← Z + (s² / 2) ∂ log p / ∂Z + s U."""
        shape = steps + 1, count, len(self.first)
        latents, *noises = torch.randn(shape, generator=rng).to(self.first.device)
        for noise in noises:
            drift = self._score(latents).mul_(STEP_SIZE**2 / 2).clamp_(-MAX_DRIFT, MAX_DRIFT)
            latents = drift.add_(latents).add_(noise, alpha=STEP_SIZE)
        return latents


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"energy": Energy}
