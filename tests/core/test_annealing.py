"""The likelihood by annealing, beside closed forms and quadrature."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal

from abpkit import core


def linear_case(count, latent_dim=3, width=8, sigma=0.3):
    rng = torch.Generator().manual_seed(0)
    loadings = torch.randn(latent_dim, width, generator=rng)
    z = torch.randn(count, latent_dim, generator=rng)
    y = z @ loadings + sigma * torch.randn(count, width, generator=rng)
    return loadings, z, y, loadings.T @ loadings + sigma**2 * torch.eye(width), rng


def closed_form(y, covariance):
    def of_row(row):
        seen = ~row.isnan()
        marginal = MultivariateNormal(torch.zeros(int(seen.sum())), covariance[seen][:, seen])
        return marginal.log_prob(row[seen])

    return torch.stack([of_row(row) for row in y])


def test_the_defaults_give_a_linear_models_closed_form_on_the_observed_values():
    loadings, _, y, covariance, rng = linear_case(12)
    y[::2, :3] = torch.nan
    estimate = core.log_likelihood(core.Posterior(lambda z: z @ loadings, y), 3, rng)
    errors = estimate - closed_form(y, covariance)
    assert errors.abs().max() < 0.3
    assert errors.abs().mean() < 0.1


def test_the_bounds_enclose_the_truth_and_close_in_on_it():
    loadings, z, y, covariance, rng = linear_case(300)
    posterior = core.Posterior(lambda z: z @ loadings, y)
    truth = closed_form(y, covariance).mean()
    low, high = core.likelihood_bounds(posterior, z, rng, temperatures=15, chains=1)
    assert low.mean() + 0.5 < truth < high.mean() - 0.5
    low, high = core.likelihood_bounds(posterior, z, rng, temperatures=150, chains=4)
    assert abs(low.mean() - truth) < 0.2
    assert abs(high.mean() - truth) < 0.2


class Laplace(core.Prior):
    def energy(self, z):
        return (z.abs() + math.log(2)).sum(1)


def test_a_prior_a_condition_and_a_sensor_for_each_example_agree_with_quadrature():
    rng = torch.Generator().manual_seed(1)
    shifts = torch.randn(6, 5, generator=rng)
    gains = 1 + torch.rand(6, 1, generator=rng)
    y = (torch.rand(6, 5, generator=rng) < 0.5).float()
    posterior = core.Posterior(
        lambda z, shift: 3 * (z + shift).sin(),
        y,
        likelihood=core.Bernoulli(),
        prior=Laplace(),
        sensor=lambda logits: gains * logits,
        condition=shifts,
    )
    grid = torch.linspace(-12, 12, 481)
    energies = torch.stack([posterior.energy(z.expand(6, 1)) for z in grid])
    truth = (-energies).logsumexp(0) + math.log(0.05)
    estimate = core.log_likelihood(posterior, 1, rng, temperatures=100, chains=64)
    torch.testing.assert_close(estimate, truth, atol=0.2, rtol=0)


def test_no_temperatures_are_refused():
    with pytest.raises(ValueError, match="temperatures"):
        core.log_likelihood(core.Posterior(lambda z: z, torch.ones(1, 1)), 1, temperatures=0)
