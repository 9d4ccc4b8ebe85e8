"""p(Z | Y, W) for one minibatch: the energy that inference descends and learning lowers."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.model.generator import Generator
from abpkit.model.observation import Observation
from abpkit.model.prior import Neighbours, Prior


@dataclass(frozen=True)
class Point:
    """Latents, with what one forward and one backward pass say about them."""

    latents: Tensor
    output: Tensor  # f(Z; W)
    prediction: Tensor  # What the sensor would measure of it.
    data_energy: Tensor  # -log p(Y | Z), one an example.
    data_gradient: Tensor
    prior_gradient: Tensor | None  # Of log p(Z); None for N(0, I).


@dataclass(frozen=True)
class Posterior:
    """-log p(Y, Z; W) = -log p(Y | f(Z; W)) - log p(Z), as a function of Z (equation 3)."""

    generator: Generator
    observation: Observation
    prior: Prior
    measurements: Measurements
    neighbours: Neighbours
    copies: Sequence[int] | None = None
    undo: Callable[[Tensor], Tensor] | None = None  # From altered copies to their pictures.

    def at(self, latents: Tensor, learning: bool = False, smoothing: float = 0.0) -> Point:
        """Back-propagate to Z. With `learning`, the same pass adds W's gradient to `.grad`.

        smoothing: the weight of a penalty on the total variation of f(Z).
        """
        with torch.enable_grad(), nullcontext() if learning else self.generator.fixed():
            leaf = latents.detach().requires_grad_()
            output = self.generator(leaf, self.copies)
            prediction = self.observation.sensor(self.undo(output) if self.undo else output)
        energy, residual = self.observation.likelihood.energy_and_gradient(
            prediction.detach(), self.measurements
        )
        if smoothing:
            output.register_hook((smoothing * _total_variation_gradient(output.detach())).add)
        # Naming the inputs stops autograd from computing any other gradient.
        weights = self.generator.parameters() if learning else ()
        prediction.backward(residual, inputs=[leaf, *weights])
        assert leaf.grad is not None
        prior_gradient = self.prior.gradient(latents, self.neighbours)
        return Point(
            latents, output.detach(), prediction.detach(), energy, leaf.grad, prior_gradient
        )

    def energy(self, point: Point) -> Tensor:
        """[batch]: the complete-data energy."""
        return point.data_energy + self.prior.energy(point.latents, self.neighbours)


def _total_variation_gradient(pictures: Tensor) -> Tensor:
    down, across = (pictures.diff(dim=axis).sign() for axis in (2, 3))
    return -functional.pad(down, (0, 0, 1, 1)).diff(dim=2) - functional.pad(across, (1, 1)).diff(
        dim=3
    )
