"""The exact learning step of the linear factor model, and the pair of steps that alternate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.core.factors.inference import infer_factors
from abpkit.core.factors.model import FactorModel
from abpkit.core.factors.regressions import Regressions, solver_for
from abpkit.core.loop import Energy, Steps, Visit
from abpkit.core.tensors import chunks

LEAST_VARIANCE = 1e-4  # Of the noise and of the weights' prior, for standardised values.
CLEAR_SHARE = 0.1  # An example with less observed than this share of the best says little of Z.


def learn_weights(model: FactorModel, with_population: bool = False) -> FactorModel:
    """Each value's W given all the Z: a regression over the examples that show it.

        (Σₙ seenₙ E[xₙ xₙᵀ] / σₙ² + Λ) w = Σₙ seenₙ yₙ xₙ / σₙ² + Λ m,    with x = [1, z].

    N(m, Λ⁻¹) is the population's prior, or the posterior about an anchor.
    Given `with_population`, that prior and σ² are refitted too, in place (empirical Bayes).

    Examples:
        >>> from abpkit.core import Population
        >>> z = torch.linspace(-2, 2, 500)[:, None]
        >>> model = FactorModel(z / 2, torch.ones_like(z), z, torch.zeros(1, 2), Population(1))
        >>> round(float(learn_weights(model).weights[0, 1]), 2)
        0.5
    """
    population = model.population
    n_values, size = model.weights.shape
    is_anchored = model.anchor is not None
    prior_mean = population.mean if model.anchor is None else model.anchor
    prior_covariance = population.doubt if is_anchored else population.covariance
    prior_precision = prior_covariance.double().inverse().float()
    input_covariance = model.latent_covariance
    if input_covariance is None:
        input_covariance = prior_precision.new_zeros(1, size, size)

    precision = model.noise().reciprocal()
    inputs = model.inputs
    targets = model.values.T @ (inputs * precision[:, None]) + prior_mean @ prior_precision
    weights = torch.empty_like(targets)
    # The posterior covariance of W, averaged over the observations and over the values.
    shares = torch.stack([model.seen.sum(0), model.seen.new_ones(n_values)])
    shares /= shares.sum(1, keepdim=True)
    mean_covariances = targets.new_zeros(2, size**2)
    solver = solver_for(size - 1)
    for part in chunks(n_values, size**2) if solver is Regressions else [slice(None)]:
        mask = model.seen[:, part].T * precision
        regressions = solver(mask, inputs, input_covariance, prior_precision[None])
        weights[part] = regressions.solve(targets[part], model.weights[part])
        if with_population:
            covariances = regressions.covariances.flatten(1).expand(len(mask), -1)
            mean_covariances += shares[:, part] @ covariances
    learned = replace(model, weights=weights)
    if with_population:
        _fit_population(learned, *mean_covariances.view(2, size, size))
    return learned


def _fit_population(model: FactorModel, by_observation: Tensor, by_value: Tensor) -> None:
    population = model.population
    population.mean = model.weights.mean(0)
    deviations = model.weights - population.mean
    jitter = LEAST_VARIANCE * torch.eye(len(by_value), device=by_value.device)
    population.covariance = deviations.T @ deviations / len(deviations) + by_value + jitter
    population.doubt = by_observation.clone()
    noise = model.squared_errors().sum() / model.seen.sum()
    population.noise = noise.clamp(min=LEAST_VARIANCE)


def standardise(model: FactorModel) -> FactorModel:
    """The same f, from inferred factors of unit variance (parameter expansion)."""
    assert model.latent_covariance is not None
    counts = model.seen.sum(1)
    is_clear = counts > CLEAR_SHARE * counts.max()
    if model.prior is not None and model.dates is not None:
        model.prior.fit_in_time(model.latents[is_clear], model.dates[is_clear])
    second_moments = model.inputs.square() + model.latent_covariance.diagonal(dim1=1, dim2=2)
    scale = second_moments[is_clear].mean(0).sqrt()
    scale[: 1 + model.n_known] = 1
    scales = torch.outer(scale, scale)
    population = model.population
    population.mean = population.mean * scale
    population.covariance = population.covariance * scales
    population.doubt = population.doubt * scales
    return replace(
        model,
        latents=model.latents / scale[1:],
        latent_covariance=model.latent_covariance / scales,
        weights=model.weights * scale,
    )


@dataclass
class FactorSteps(Steps[FactorModel]):
    """Variational EM for a factor model.

    Attributes:
        model: The model as the last step left it.
        keep: Is given the model after each learning step.
        fits_population: Whether the priors and σ² are learned too, or only Z and W.

    Examples:
        >>> from abpkit.core import Population, Trainer, visits
        >>> y = torch.randn(200, 1) @ torch.tensor([[1.0, -1.0, 0.5]])
        >>> start = FactorModel(y, torch.ones_like(y), y[:, :1], torch.ones(3, 2), Population(1))
        >>> steps = FactorSteps(start)
        >>> Trainer(steps, visits(epochs=30)).finish()
        >>> bool((steps.model.outputs - y).abs().mean() < 0.02)
        True
    """

    model: FactorModel
    keep: Callable[[FactorModel], None] = lambda learned: None
    fits_population: bool = True

    def infer(self, visit: Visit) -> FactorModel:
        if visit.holds:
            return self.model
        inferred = infer_factors(self.model)
        return standardise(inferred) if self.fits_population else inferred

    def learn(self, visit: Visit, inferred: FactorModel) -> Energy:
        self.model = learn_weights(inferred, self.fits_population)
        self.keep(self.model)
        return Energy(self.model.population.noise.log() / 2, 1)
