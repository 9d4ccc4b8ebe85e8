"""p(Z | Y, W) for one minibatch: the energy that inference descends and learning lowers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.generator import Generator
from abpkit.model.observation import Observation
from abpkit.model.prior import Neighbours, Prior

Penalty = Callable[[Tensor, Tensor], Tensor]  # Given f(Z) and a gradient in it, adds its own.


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
    view: Callable[[Tensor], Tensor] = lambda output: output  # From augmented copies to examples.

    def at(self, latents: Tensor) -> Point:
        """Inferential back-propagation: to Z alone."""
        with self.generator.fixed():
            return self._back_propagate(latents, [], None)

    def learn(self, latents: Tensor, penalty: Penalty | None = None) -> Point:
        """Learning back-propagation: the same pass also adds to every weight's `.grad`."""
        if weights := [weight for weight in self.prior.parameters() if weight.requires_grad]:
            with torch.enable_grad():
                self.prior.loss(latents, self.neighbours).sum().backward(inputs=weights)
        return self._back_propagate(latents, self.generator.weights, penalty)

    def _back_propagate(
        self, latents: Tensor, weights: Sequence[Tensor], penalty: Penalty | None
    ) -> Point:
        with torch.enable_grad():
            leaf = latents.detach().requires_grad_()
            output = self.generator(leaf, self.copies)
            prediction = self.observation.sense(self.view(output), self.measurements)
        energy, residual = self.observation.likelihood.energy_and_gradient(
            prediction.detach(), self.measurements
        )
        if penalty:
            output.register_hook(partial(penalty, output.detach()))
        # Naming the inputs stops autograd from computing any other gradient.
        prediction.backward(residual, inputs=[leaf, *weights])
        assert leaf.grad is not None
        prior_gradient = self.prior.gradient(latents, self.neighbours)
        return Point(
            latents, output.detach(), prediction.detach(), energy, leaf.grad, prior_gradient
        )

    def energy(self, point: Point) -> Tensor:
        """[batch]: the complete-data energy."""
        return point.data_energy + self.prior.energy(point.latents, self.neighbours)


def anomaly_scores(
    observation: Observation, prior: Prior, known: Measurements, outputs: Tensor, latents: Tensor
) -> Tensor:
    """[examples]: -log p(Y, Z) for each value, over that of a perfect fit. outputs: f(Z)."""
    likelihood = observation.likelihood
    misfit = likelihood.energy(observation.sense(outputs, known), known)
    if not likelihood.logits:  # An energy may leave out terms that depend on Y alone.
        misfit = misfit - likelihood.energy(known.values, known).nan_to_num(0, 0, 0)
    rows = torch.arange(len(known), device=latents.device)
    surprise = prior.energy(latents, Neighbours(latents, rows))
    return misfit / known.counts.clamp(min=1) + surprise / known.values[0].numel()
