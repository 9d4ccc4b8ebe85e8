"""Z_{t+1} = A Z_t + η, with η ~ N(0, Q) (experiment 4)."""

import torch
from torch import Tensor

from abpkit.plugin import AbpError, AutoregressivePrior, Layout, Neighbours, Prior, hookimpl

BURN_IN = 15
RIDGE = 1e-4  # As a share of Z's variance. It keeps A strictly stable, and Q invertible.


def _root(latents: Tensor) -> Tensor:
    """The symmetric square root of the latents' second moment."""
    variances, axes = torch.linalg.eigh(latents.T @ latents / len(latents))
    root: Tensor = axes * (variances + RIDGE * variances.mean().clamp(min=1e-6)).sqrt() @ axes.T
    return root


class Var(AutoregressivePrior):
    """A vector autoregression that ties each frame to the one before, or each row to several."""

    learns_online = True

    transition: Tensor  # A
    innovation: Tensor  # Q
    blocks: Tensor  # Q⁻¹, Q⁻¹A and AᵀQ⁻¹A
    stiffness: Tensor

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if not layout.ordered or len(layout.shape) > 1:
            raise AbpError(
                f"the examples of --model {layout.model} are not a sequence. Use --model dynamic."
            )
        for name in ("transition", "innovation", "blocks", "stiffness"):
            self.register_buffer(name, torch.empty(0))
        self._set(torch.zeros(*layout.shape, *layout.shape), torch.eye(*layout.shape))

    def _set(self, transition: Tensor, innovation: Tensor) -> None:
        precision = innovation.inverse()
        coupling = precision @ transition
        self.transition = transition.float()
        self.innovation = innovation.float()
        self.blocks = torch.stack([precision, coupling, transition.T @ coupling]).float()
        # Absolute row sums bound a symmetric matrix from above (Gershgorin).
        self.stiffness = (self.blocks[0] + self.blocks[2]).abs().sum(1).clamp(min=1)

    def gradient(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        sequence = neighbours.sequence
        frames = neighbours.index
        return self.kernels.var_gradient(latents, sequence, frames, self.blocks)

    def energy(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        # The energy is quadratic, so the trapezium rule from zero is exact.
        at_zero = self.gradient(torch.zeros_like(latents), neighbours)
        return -0.5 * (latents * (at_zero + self.gradient(latents, neighbours))).sum(1)

    def curvature(self) -> Tensor:
        return self.stiffness

    def fit(self, latents: Tensor, influence: Tensor) -> None:
        """Fit A through the canonical correlations of successive frames (as Vieira and Morf do).

        Those cannot pass 1, so A is stable, and the sequence keeps the latents' covariance.
        """
        if len(latents) < 2:
            return
        before = latents[:-1].double()
        after = latents[1:].double()
        whitened = [part @ _root(part).inverse() for part in (after, before)]
        correlation = whitened[0].T @ whitened[1] / len(before)
        root = _root(latents.double())
        unexplained = torch.eye(len(root)) - correlation @ correlation.T
        self._set(root @ correlation @ root.inverse(), root @ unexplained @ root)

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        count, dimension = shape
        state = torch.randn(dimension, generator=rng)
        frames = []
        shocks = torch.randn(BURN_IN + count, dimension, generator=rng)
        for shock in shocks @ torch.linalg.cholesky(self.innovation).T:
            state = self.transition @ state + shock
            frames.append(state)
        return torch.stack(frames[BURN_IN:])


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"var": Var}
