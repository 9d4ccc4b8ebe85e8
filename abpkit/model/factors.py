"""The linear factor model under a mask: Y = [1, Z] Wᵀ + ε, of which some values are observed.

Both steps have a closed form, which is variational EM for probabilistic PCA (Ilin and Raiko, 2010):
see `inference/factors.py` and `learning/factors.py`. Each value's weights have a Gaussian prior
that all values share, so that one which is seldom observed borrows from the others.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.model.prior import Prior

NOISE_POOLING = 0.2  # An example's noise leans on the overall one as on this share of its values.


class Population(nn.Module):
    """What the values share.

    mean, covariance: of the prior of one value's bias and loadings.
    doubt: their mean posterior covariance. noise: σ².
    """

    mean: Tensor
    covariance: Tensor
    doubt: Tensor
    noise: Tensor

    def __init__(self, latent_dim: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(1 + latent_dim))
        self.register_buffer("covariance", 0.3 * torch.eye(1 + latent_dim))
        self.register_buffer("doubt", torch.zeros(1 + latent_dim, 1 + latent_dim))
        self.register_buffer("noise", torch.tensor(0.2))


@dataclass(frozen=True)
class FactorModel:
    """The model, with the data that it is fitted to.

    seen: [examples, values], how much of each value is observed, from 0 to 1.
    values: like it, standardised, and times `seen`.
    latents: [examples, d], of which the first `n_known` are given and never move.
    weights: [values, 1 + d], the bias and the loadings. dates: [examples], for the prior.
    latent_covariance: [examples or 1, 1 + d, 1 + d], the posterior's, of a 1 and the latents.
    anchor: for new examples, the weights that training gave. Learning updates their posterior.
    known_noise: [examples or 1], σ² where other values have shown it.
    independent_values: what the factors miss is alike in neighbouring pixels. So however many are
        observed, they tell only about as much as this many independent values would.
    """

    values: Tensor
    seen: Tensor
    latents: Tensor
    weights: Tensor
    prior: Prior
    population: Population
    n_known: int = 0
    dates: Tensor | None = None
    latent_covariance: Tensor | None = None
    anchor: Tensor | None = None
    known_noise: Tensor | None = None
    independent_values: float = 100

    @property
    def inputs(self) -> Tensor:
        """[examples, 1 + d]: a 1, and then Z."""
        return functional.pad(self.latents, (1, 0), value=1.0)

    @property
    def outputs(self) -> Tensor:
        return self.inputs @ self.weights.T

    def squared_errors(self) -> Tensor:
        """[examples]: the expected Σ (Y - f)² over what is observed, under the posterior of W."""
        residuals = self.outputs.mul_(self.seen).sub_(self.values)
        at_the_mean = residuals.square_().div_(self.seen.clamp(min=1e-6)).sum(1)
        variance_of_f = (self.inputs @ self.population.doubt * self.inputs).sum(1)
        return at_the_mean + self.seen.sum(1) * variance_of_f

    def noise(self) -> Tensor:
        """[examples]: σ². A hazy example has more, and so teaches less."""
        if self.known_noise is not None:
            return self.known_noise.expand(len(self.values))
        pooled = NOISE_POOLING * self.seen.shape[1]
        errors = self.squared_errors() + pooled * self.population.noise
        return errors / (self.seen.sum(1) + pooled)
