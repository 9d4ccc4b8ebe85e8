"""Total variation, solved to convergence by FISTA (Beck and Teboulle, 2009)."""

import math

import torch
from torch import Tensor

from abpkit.kinds.scans.data_fit import DataFit

MOST_STEPS = 500
STEPS_BETWEEN_CHECKS = 10
TOLERANCE = 2e-3  # Of the objective's fall between two checks, as a share of it.
DUAL_STEPS = 4  # For each proximal step. They go on from where those of the last one ended.


def gradient(pictures: Tensor) -> Tensor:
    """[2, count, channels, H, W]: forward differences, with zeros at the far edges."""
    slopes = pictures.new_zeros(2, *pictures.shape)
    torch.sub(pictures[:, :, 1:], pictures[:, :, :-1], out=slopes[0, :, :, :-1])
    torch.sub(pictures[..., 1:], pictures[..., :-1], out=slopes[1, ..., :-1])
    return slopes


def divergence(field: Tensor) -> Tensor:
    """The negative adjoint of `gradient`."""
    total = field[0] + field[1]
    total[:, :, 1:] -= field[0, :, :, :-1]
    total[..., 1:] -= field[1, ..., :-1]
    return total


def _lengths(field: Tensor) -> Tensor:
    """At each pixel, over both directions and all channels."""
    squares = field[0].square().addcmul_(field[1], field[1])
    return (squares if squares.shape[1] == 1 else squares.sum(1, keepdim=True)).sqrt_()


class TotalVariation:
    """The least of data(x) + weight · Σ ‖∇x‖ over the allowed x. Each starts from the last."""

    def __init__(self, data: DataFit, start: Tensor) -> None:
        self.data = data
        self.pictures = data.allowed(start)
        self.dual = start.new_zeros(2, *start.shape)
        self.curvature = data.greatest_curvature(start)

    def objective(self, weight: float) -> float:
        data = self.data
        residual = data.sense(self.pictures, data.known) - data.known.values
        misfit = (data.weights * residual.square()).sum() / 2
        return float(misfit + weight * _lengths(gradient(self.pictures)).sum())

    def solve(self, weight: float) -> Tensor:
        data = self.data
        ahead = self.pictures
        last = math.inf
        for step in range(1, MOST_STEPS + 1):
            measured, adjoint = data.measure(ahead)
            slope = adjoint(data.weights * (measured - data.known.values))
            previous = self.pictures
            self.pictures = self._proximal(ahead - slope / self.curvature, weight)
            ahead = self.pictures.lerp(previous, -(step - 1) / (step + 2))
            if step % STEPS_BETWEEN_CHECKS == 0:
                objective = self.objective(weight)
                if last - objective <= TOLERANCE * objective:
                    break
                last = objective
        return self.pictures

    def _proximal(self, pictures: Tensor, weight: float) -> Tensor:
        """Denoising by total variation, through projected gradient steps on its dual."""
        for _ in range(DUAL_STEPS):
            self.dual.add_(gradient(self._primal(pictures)), alpha=self.curvature / 8)
            self.dual /= _lengths(self.dual).div_(weight).clamp_(min=1)
        return self._primal(pictures)

    def _primal(self, pictures: Tensor) -> Tensor:
        return self.data.allowed(pictures.add(divergence(self.dual), alpha=1 / self.curvature))
