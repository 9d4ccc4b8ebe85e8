"""For a linear generator, both steps of Algorithm 1 have a closed form (variational EM).

Each value's loadings have a Gaussian prior that all values share, so that one which is seldom
observed borrows from the others. Known factors stand before the inferred ones, and never move.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from abpkit.data.stack import chunks
from abpkit.model.prior import Neighbours, Prior

# What the factors miss is alike in neighbouring pixels. So however many are observed, they tell
# only about as much as this many independent values would.
INDEPENDENT_VALUES = 100
NOISE_POOLING = 0.2  # A date's noise leans on the overall one as on this share of a map.
SWEEPS = 12


class Population(nn.Module):
    """The prior of one value's bias and loadings, their mean posterior covariance, and σ²."""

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
class FactorFit:
    """values, seen: [dates, values], standardised, and zero where missing.

    latents: [dates, d], of which the first `known` are given. weights: [values, 1 + d].
    uncertainty: [dates, 1 + d, 1 + d], the posterior covariance of a 1 and the latents.
    anchor: for new dates, the weights that training gave. Learning then updates their posterior.
    variance: [dates], σ² as other values have shown it.
    """

    values: Tensor
    seen: Tensor
    dates: Tensor
    prior: Prior
    population: Population
    known: int
    latents: Tensor
    weights: Tensor
    uncertainty: Tensor | float = 0.0
    anchor: Tensor | None = None
    variance: Tensor | None = None

    @property
    def inputs(self) -> Tensor:
        return nn.functional.pad(self.latents, (1, 0), value=1.0)

    @property
    def outputs(self) -> Tensor:
        return self.inputs @ self.weights.T

    def _squared_errors(self) -> Tensor:
        """[dates], with what the loadings' own doubt adds."""
        missed = self.outputs.sub_(self.values).mul_(self.seen).square_().sum(1)
        return missed + self.seen.sum(1) * (self.inputs @ self.population.doubt * self.inputs).sum(
            1
        )

    def noise(self) -> Tensor:
        """[dates]: σ². A hazy date has more, and so teaches less."""
        if self.variance is not None:
            return self.variance
        pooled = NOISE_POOLING * self.seen.shape[1]
        return (self._squared_errors() + pooled * self.population.noise) / (
            self.seen.sum(1) + pooled
        )

    def inferred(self) -> Self:
        """The inferential step: each date's Z, given W and its neighbours' Z."""
        counts, size, fixed = self.seen.sum(1), self.weights.shape[1], 1 + self.known
        gain = 1 / (self.noise() * (1 + counts / INDEPENDENT_VALUES))
        bend = counts[:, None] * self.population.doubt.flatten()
        for part in chunks(len(self.weights), size**2):
            bend = bend.addmm(self.seen[:, part], _outer(self.weights[part]).flatten(1))
        bend = (gain[:, None] * bend).view(-1, size, size)
        pull = gain[:, None] * (self.values @ self.weights[:, fixed:])
        pull -= (bend[:, fixed:, :fixed] @ self.inputs[:, :fixed, None])[..., 0]

        latents, index = self.latents.clone(), torch.arange(len(counts), device=counts.device)
        neighbours, zero = Neighbours(latents, index, self.dates), torch.zeros_like(latents)

        def slope(at: Tensor) -> Tensor:
            gradient = self.prior.gradient(at, neighbours)
            return (-at if gradient is None else gradient)[:, self.known :]

        stiffness = (slope(zero) - slope(zero + 1)).clamp(min=1e-3)
        covariance = (bend[:, fixed:, fixed:] + stiffness.diag_embed()).inverse()
        for sweep in range(SWEEPS):  # Even dates given the odd ones, and then the reverse.
            mean = (covariance @ (pull + slope(zero))[..., None])[..., 0]
            latents[sweep % 2 :: 2, self.known :] = mean[sweep % 2 :: 2]
        uncertainty = nn.functional.pad(covariance, (fixed, 0, fixed, 0))
        return replace(self, latents=latents, uncertainty=uncertainty)

    def learned(self, population: bool = False) -> Self:
        """The learning step: each value's W, given all the Z. It may refit the population too."""
        prior, weight = self.population, self.noise().reciprocal()[:, None]
        mean, covariance = (
            (prior.mean, prior.covariance) if self.anchor is None else (self.anchor, prior.doubt)
        )
        precision, size = covariance.double().inverse().float(), self.weights.shape[1]
        moments = (_outer(self.inputs) + self.uncertainty).flatten(1) * weight
        targets = self.values.T @ (self.inputs * weight) + mean @ precision
        weights, shares = torch.empty_like(targets), self.seen.sum(0) / self.seen.sum()
        doubts = torch.zeros(2, size**2, device=targets.device)
        for part in chunks(len(weights), size**2):
            root = torch.linalg.cholesky(
                (self.seen[:, part].T @ moments).view(-1, size, size) + precision
            )
            weights[part] = torch.cholesky_solve(targets[part, :, None], root)[..., 0]
            if population:
                means = torch.stack([shares[part], torch.full_like(shares[part], 1 / len(weights))])
                doubts += means @ torch.cholesky_inverse(root).flatten(1)
        fit = replace(self, weights=weights)
        if population:
            prior.mean, (prior.doubt, plain) = weights.mean(0), doubts.view(2, size, size)
            jitter = 1e-4 * torch.eye(size, device=weights.device)
            prior.covariance = (
                (weights - prior.mean).T @ (weights - prior.mean) / len(weights) + plain + jitter
            )
            prior.noise = (fit._squared_errors().sum() / self.seen.sum()).clamp(min=1e-4)
        return fit

    def standardised(self) -> Self:
        """Inferred factors of unit variance, and the prior fitted (parameter expansion)."""
        assert isinstance(self.uncertainty, Tensor)
        counts, prior = self.seen.sum(1), self.population
        clear = counts > 0.1 * counts.max()
        self.prior.fit_in_time(self.latents[clear], self.dates[clear])
        scale = (
            (self.inputs.square() + self.uncertainty.diagonal(dim1=1, dim2=2))[clear].mean(0).sqrt()
        )
        scale[: 1 + self.known] = 1
        square = torch.outer(scale, scale)
        prior.mean, prior.covariance, prior.doubt = (
            prior.mean * scale,
            prior.covariance * square,
            prior.doubt * square,
        )
        scaled = {"latents": self.latents / scale[1:], "uncertainty": self.uncertainty / square}
        return replace(self, weights=self.weights * scale, **scaled)  # type: ignore[arg-type]


def _outer(rows: Tensor) -> Tensor:
    return rows[:, :, None] * rows[:, None]
