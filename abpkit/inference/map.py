"""The MAP estimate of each Z, by L-BFGS. The examples of a batch never affect each other."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.core.posterior import Posterior
from abpkit.inference.chains import Chains
from abpkit.model.observation import Observation
from abpkit.runtime.progress import Report, unreported

MEMORY = 12
LONGEST_STEP = 1.5  # In any one factor, in units of Z's spread.


@dataclass(frozen=True)
class MapSearch:
    """Seeks modes under an observation model whose σ is `sharpening` times less than usual."""

    observation: Observation
    sharpening: float = 1.0

    def __call__(self, chains: Chains, passes: int, report: Report = unreported) -> None:
        curvature = self.sharpening * chains.curvature
        chains = replace(chains, observation=self.observation, curvature=curvature)
        batches = chains.batches()
        for index, batch in enumerate(batches, start=1):
            posterior = chains.posterior(batch)
            rows = posterior.rows
            variance = chains.stiffness(rows).reciprocal()
            chains.latents[rows] = _lbfgs(posterior, chains.latents[rows], variance, passes)
            report(index / len(batches))


def _lbfgs(posterior: Posterior, latents: Tensor, variance: Tensor, passes: int) -> Tensor:
    """The [batch, d] latents after so many passes through the generator.

    variance: [batch, d], a first guess at the inverse of the energy's curvature.
    """

    def slope(latents: Tensor) -> tuple[Tensor, Tensor]:
        point = posterior.at(latents)
        return posterior.energy_at(point)[:, None], point.gradient

    energy, gradient = slope(latents)
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    scale = torch.ones_like(energy)
    step_length = torch.ones_like(energy)
    for _ in range(passes - 1):
        move = -step_length * _inverse_hessian(gradient, history, scale * variance)
        move /= (move.abs().amax(1, keepdim=True) / LONGEST_STEP).clamp(min=1)
        new_energy, new_gradient = slope(latents + move)
        change = new_gradient - gradient
        curvature = _dot(move, change)
        usable = curvature > 1e-10
        history = [*history[1 - MEMORY :], (move, change, curvature.reciprocal().where(usable, 0))]
        scale = (curvature / _dot(change, variance * change)).where(usable, scale)
        # There is no line search: a step that fails still teaches the curvature along it.
        better = new_energy < energy
        latents = latents + move * better
        energy = new_energy.where(better, energy)
        gradient = new_gradient.where(better, gradient)
        step_length = (step_length * torch.where(better, 2, 0.5)).clamp(max=1)
    return latents


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


def _inverse_hessian(
    gradient: Tensor, history: list[tuple[Tensor, Tensor, Tensor]], variance: Tensor
) -> Tensor:
    """The two-loop recursion."""
    weights = []
    for move, change, inverse in reversed(history):
        weights.append(inverse * _dot(move, gradient))
        gradient = gradient - weights[-1] * change
    direction = variance * gradient
    for (move, change, inverse), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - inverse * _dot(change, direction)) * move
    return direction
