"""Every sampler, against the closed-form posterior of a linear generator."""

from dataclasses import dataclass

import pytest
import torch
from torch.testing import assert_close

from abpkit.data.measurements import Measurements
from abpkit.inference.samplers import SAMPLERS
from abpkit.model.component import Layout
from abpkit.model.posterior import Posterior
from abpkit.model.prior import Neighbours, Prior
from abpkit.model.registry import Registry
from helpers import (
    built,
)

CHAINS, FACTORS, COLUMNS, SIGMA = 4000, 3, 7, 0.6


@dataclass
class Problem:
    posterior: Posterior
    mean: torch.Tensor
    covariance: torch.Tensor

    def sampler(self, name, step):
        variance = (step**2 / self.covariance.inverse().diagonal()).expand(CHAINS, -1)
        return SAMPLERS[name](self.posterior, variance, torch.arange(CHAINS), seed=3)


@pytest.fixture
def problem():
    generator = built("linear", (COLUMNS,), FACTORS)
    observation = Registry().observation("full")
    observation.likelihood.prepare(Layout((COLUMNS,)), torch.Generator())
    observation.likelihood.sigma.fill_(SIGMA)
    values, seen = torch.randn(COLUMNS), torch.arange(COLUMNS) != 2
    measurements = Measurements(values.expand(CHAINS, -1), seen.expand(CHAINS, -1))
    loadings, bias = (weight.detach()[seen] for weight in generator.network.parameters())
    covariance = (torch.eye(FACTORS) + loadings.T @ loadings / SIGMA**2).inverse()
    mean = covariance @ loadings.T @ (values[seen] - bias) / SIGMA**2
    nobody = Neighbours(torch.empty(0), torch.empty(0))
    return Problem(
        Posterior(generator, observation, Prior(), measurements, nobody), mean, covariance
    )


@pytest.mark.parametrize("name", SAMPLERS)
def test_visits_reach_the_posterior_or_its_mode(problem, name):
    # Only a Metropolis test makes so long a step exact.
    step, visits = (1.1, 30) if name in ("mala", "hmc") else (0.3, 200)
    sampler, latents = problem.sampler(name, step), torch.zeros(CHAINS, FACTORS)
    for _ in range(visits):
        latents = sampler.before_learning(latents, 2)
        latents = sampler.after_learning(problem.posterior.learn(latents))
    if name == "gradient":
        assert_close(latents, problem.mean.expand(CHAINS, -1), atol=1e-3, rtol=0)
    else:
        assert_close(latents.mean(0), problem.mean, atol=0.035, rtol=0)
        assert_close(latents.T.cov(), problem.covariance, atol=0.035, rtol=0)


@pytest.mark.parametrize("name", SAMPLERS)
def test_moving_z_computes_no_weight_gradient(problem, name):
    problem.sampler(name, 0.3).run(torch.zeros(CHAINS, FACTORS), 2)
    assert all(weight.grad is None for weight in problem.posterior.generator.parameters())


def test_the_learning_pass_gives_equation_6(problem):
    latents, posterior = torch.randn(CHAINS, FACTORS), problem.posterior
    point = posterior.learn(latents)
    residual = (posterior.measurements.values - point.output) * posterior.measurements.mask
    expected = -residual.T @ latents / SIGMA**2
    assert_close(posterior.generator.network.weight.grad, expected, rtol=1e-4, atol=1e-2)
