"""The linear factor model under a mask: Y = [1, Z] Wᵀ + ε, of which some values are observed.

Both steps have a closed form, which is variational EM for probabilistic PCA (Ilin and Raiko, 2010):
see `inference.py` and `learning.py`. Each value's weights have a Gaussian prior
that all values share, so that one which is seldom observed borrows from the others.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.core.priors import SequencePrior

NOISE_POOLING = 0.2  # An example's noise leans on the overall one as on this share of its values.


class Population(nn.Module):
    """What the values of a factor model share.

    Attributes:
        mean: The prior mean of one value's bias and loadings, [1 + d].
        covariance: Their prior covariance.
        doubt: Their mean posterior covariance.
        noise: The variance σ² of ε.

    Examples:
        >>> Population(latent_dim=2).covariance.shape
        torch.Size([3, 3])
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
    """A linear factor model, with the data that it is fitted to.

    Attributes:
        values: The data, [examples, values], standardised and multiplied by `seen`.
        seen: How much of each value is observed, from 0 to 1.
        latents: Z, [examples, d]. The first `n_known` factors are given, and never move.
        weights: Each value's bias and loadings, [values, 1 + d].
        population: The prior of those weights, and the noise.
        prior: The prior of Z, if it is not N(0, I). It is told the examples' `dates`.
        latent_covariance: The posterior covariance of a 1 and Z, [examples or 1, 1 + d, 1 + d].
        anchor: For new examples, the weights that training gave. Learning updates their posterior.
        known_noise: σ², [examples or 1], where other values have shown it.
        independent_values: What the factors miss is alike in neighbouring pixels. So however many
            are observed, they tell only about as much as this many independent values would.

    Examples:
        >>> data = torch.zeros(4, 3), torch.ones(4, 3)
        >>> FactorModel(*data, torch.ones(4, 1), torch.ones(3, 2), Population(1)).outputs[0]
        tensor([2., 2., 2.])
    """

    values: Tensor
    seen: Tensor
    latents: Tensor
    weights: Tensor
    population: Population
    prior: SequencePrior | None = None
    n_known: int = 0
    dates: Tensor | None = None
    latent_covariance: Tensor | None = None
    anchor: Tensor | None = None
    known_noise: Tensor | None = None
    independent_values: float = 100

    @property
    def inputs(self) -> Tensor:
        """The inputs of f, as [examples, 1 + d]: a 1, and then Z."""
        return functional.pad(self.latents, (1, 0), value=1.0)

    @property
    def outputs(self) -> Tensor:
        return self.inputs @ self.weights.T

    def squared_errors(self) -> Tensor:
        """Each example's expected Σ (Y - f)² over what is observed, under the posterior of W."""
        residuals = self.outputs.mul_(self.seen).sub_(self.values)
        at_the_mean = residuals.square_().div_(self.seen.clamp(min=1e-6)).sum(1)
        variance_of_f = (self.inputs @ self.population.doubt * self.inputs).sum(1)
        return at_the_mean + self.seen.sum(1) * variance_of_f

    def noise(self) -> Tensor:
        """The σ² of each example. A hazy example has more, and so teaches less."""
        if self.known_noise is not None:
            return self.known_noise.expand(len(self.values))
        pooled = NOISE_POOLING * self.seen.shape[1]
        errors = self.squared_errors() + pooled * self.population.noise
        return errors / (self.seen.sum(1) + pooled)
