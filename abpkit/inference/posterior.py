"""The core's posterior for one minibatch of a model, whose parts are plugins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from abpkit import core
from abpkit.core.likelihoods import FusedLikelihood
from abpkit.core.priors import Neighbours
from abpkit.data.measurements import Measurements
from abpkit.model.conditioning import joined
from abpkit.model.generator import Copies, Generator
from abpkit.model.likelihood import Likelihood
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior, loss_of

Penalty = Callable[[Tensor, Tensor], Tensor]  # Given f(Z) and a gradient in it, adds its own.


@dataclass(frozen=True)
class _BoundLikelihood(FusedLikelihood):
    """A plugin's likelihood, with the measurements of a minibatch."""

    part: Likelihood
    measurements: Measurements

    def energy_and_gradient(
        self, prediction: Tensor, y: Tensor, observed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return self.part.energy_and_gradient(prediction.detach(), self.measurements)


@dataclass(frozen=True)
class _BoundPrior(core.Prior):
    """A plugin's prior, with the neighbours of a minibatch."""

    part: Prior
    neighbours: Neighbours

    def energy(self, z: Tensor) -> Tensor:
        return self.part.energy(z, self.neighbours)

    def gradient(self, z: Tensor) -> Tensor | None:
        return self.part.gradient(z, self.neighbours)


class BatchPosterior(core.Posterior):
    """The posterior of a minibatch. Its energy lacks whatever constants its parts leave out.

    `copies` says which copy of its example each row is, and `view` undoes their augmentation.
    """

    def __init__(
        self,
        generator: Generator,
        observation: Observation,
        prior: Prior,
        measurements: Measurements,
        neighbours: Neighbours,
        copies: Copies | None = None,
        view: Callable[[Tensor], Tensor] = lambda output: output,
    ) -> None:
        super().__init__(
            lambda z: generator(joined(z, measurements.condition), copies),
            measurements.values,
            observed=True if measurements.mask is None else measurements.mask,
            likelihood=_BoundLikelihood(observation.likelihood, measurements),
            prior=_BoundPrior(prior, neighbours),
            sensor=lambda output: observation.sense(view(output), measurements),
        )
        self.measurements = measurements
        self.neighbours = neighbours
        self._generator_part = generator
        self._prior_part = prior
        self._is_learning = False
        self._penalty: Penalty | None = None

    @property
    def rows(self) -> Tensor:
        """The places of the minibatch's latents among all, on their device."""
        return self.neighbours.index

    def predict(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if not self._is_learning:  # Whatever a sampler does, it then leaves no gradient in W.
            with self._generator_part.fixed():
                return super().predict(z)
        output, prediction = super().predict(z)
        if self._penalty:
            output.register_hook(partial(self._penalty, output.detach()))
        return output, prediction

    def learn(self, z: Tensor, rng: torch.Generator, penalty: Penalty | None = None) -> core.Point:
        """Learning back-propagation: one pass adds to the `.grad` of every part's weights."""
        prior = self._prior_part
        if weights := [weight for weight in prior.parameters() if weight.requires_grad]:
            with torch.enable_grad():
                loss_of(prior, z, self.neighbours, rng).sum().backward(inputs=weights)
        self._is_learning = True
        self._penalty = penalty
        try:
            return self.at(z, self._generator_part.weights)
        finally:
            self._is_learning = False


@dataclass(frozen=True)
class _ReflectedPrior(core.Prior):
    prior: core.Prior

    def energy(self, z: Tensor) -> Tensor:
        return self.prior.energy(-z)

    def gradient(self, z: Tensor) -> Tensor | None:
        gradient = self.prior.gradient(-z)
        return None if gradient is None else -gradient


def reflected(posterior: core.Posterior) -> core.Posterior:
    """The posterior of -Z. Sampling it moves Z as the opposite noise would, with any sampler."""
    return core.Posterior(
        lambda z: posterior.generator(-z),
        posterior.y,
        observed=True if posterior.observed is None else posterior.observed,
        likelihood=posterior.likelihood,
        prior=_ReflectedPrior(posterior.prior),
        sensor=posterior.sensor,
    )


def anomaly_scores(
    observation: Observation, prior: Prior, known: Measurements, outputs: Tensor, latents: Tensor
) -> Tensor:
    """Each example's -log p(Y, Z) for each value, over that of a perfect fit, given its f(Z)."""
    likelihood = observation.likelihood
    misfit = likelihood.energy(observation.sense(outputs, known), known)
    if not likelihood.logits:  # An energy may leave out terms that depend on Y alone.
        misfit = misfit - likelihood.energy(known.values, known).nan_to_num(0, 0, 0)
    rows = torch.arange(len(known), device=latents.device)
    surprise = prior.energy(latents, Neighbours(latents, rows))
    return misfit / known.counts.clamp(min=1) + surprise / known.values[0].numel()


def joint_energy(
    observation: Observation, prior: Prior, known: Measurements, outputs: Tensor, latents: Tensor
) -> Tensor:
    """Each example's -log p(Y, Z) up to a constant, given its f(Z)."""
    misfit = observation.likelihood.energy(observation.sense(outputs, known), known)
    rows = torch.arange(len(known), device=latents.device)
    return misfit + prior.energy(latents, Neighbours(latents, rows))
