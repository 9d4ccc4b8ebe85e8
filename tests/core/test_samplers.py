"""Every sampler, against the closed-form posterior of a linear generator."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from abpkit import core
from helpers import seeded
from simulated_gpu import simulated_gpu

CHAINS, FACTORS, COLUMNS, SIGMA = 4000, 3, 7, 0.6
# Only a Metropolis test makes so long a step exact.
SAMPLERS = {core.Langevin: (0.15, 500), core.Mala: (0.7, 100), core.Hmc: (0.5, 20)}
every_sampler = pytest.mark.parametrize("kind", SAMPLERS)


@pytest.fixture
def linear():
    net, y = nn.Linear(FACTORS, COLUMNS), torch.randn(COLUMNS)
    seen = torch.arange(COLUMNS) != 2
    loadings, bias = (weight.detach()[seen] for weight in net.parameters())
    covariance = (torch.eye(FACTORS) + loadings.T @ loadings / SIGMA**2).inverse()
    mean = covariance @ loadings.T @ (y[seen] - bias) / SIGMA**2
    y = y.where(seen, torch.nan).expand(CHAINS, -1)
    return core.Posterior(net, y, observed=seen, likelihood=core.Gaussian(SIGMA)), mean, covariance


@every_sampler
@pytest.mark.parametrize("temperature", [None, 0.3])
def test_draws_have_the_closed_forms_mean_and_covariance(linear, kind, temperature):
    (posterior, mean, covariance), (size, steps) = linear, SAMPLERS[kind]
    sampler = kind(size, temperature=temperature) if temperature else kind(size)
    z = sampler.run(posterior, torch.zeros(CHAINS, FACTORS), steps, seeded())
    assert_close(z.mean(0), mean, atol=0.035, rtol=0)
    assert_close(z.T.cov() / (temperature or 1), covariance, atol=0.04, rtol=0)
    assert all(weight.grad is None for weight in posterior.generator.parameters())


def test_without_noise_langevin_finds_the_mode(linear):
    posterior, mean, _ = linear
    z = core.Langevin(0.5, temperature=0).run(posterior, torch.zeros(CHAINS, FACTORS), 100)
    assert_close(z, mean.expand(CHAINS, -1), atol=1e-3, rtol=0)


@every_sampler
def test_a_prior_of_ones_own_is_sampled_where_nothing_is_observed(kind):
    class Logistic(core.Prior):
        def energy(self, z):
            return (z + 2 * nn.functional.softplus(-z)).sum(1)

    posterior = core.Posterior(torch.sin, torch.full((CHAINS, 1), torch.nan), prior=Logistic())
    z = kind(0.5).run(posterior, torch.zeros(CHAINS, 1), SAMPLERS[kind][1] * 2, seeded())
    assert float(z.var()) == pytest.approx(torch.pi**2 / 3, rel=0.1)


@every_sampler
def test_run_is_its_steps_for_latents_of_any_shape_and_precision(kind):
    y, start = torch.randn(2, 5, 2, 3, 3, dtype=torch.float64)
    posterior, rng = core.Posterior(torch.tanh, y), seeded()
    sampler = kind(0.1 + 0.1 * torch.rand(2, 3, 3))
    state = sampler.init(start)
    for _ in range(3):
        state, info = sampler.step(posterior, state, rng)
    assert_close(sampler.run(posterior, start, 3, seeded()), state.z, atol=0, rtol=0)
    assert (state.z.dtype, state.z.shape) == (torch.float64, start.shape)
    assert info.accepted is None if kind is core.Langevin else info.accepted.shape == (5,)
    assert not sampler.run(posterior, start, 3, rng).equal(state.z)


@every_sampler
@pytest.mark.filterwarnings("ignore:Triton cannot build")
def test_a_gpu_needs_no_further_code_and_draws_the_same(kind):
    y, start = torch.randn(2, 5, 3)
    here = kind(0.2).run(core.Posterior(torch.tanh, y), start, 3, seeded())
    with simulated_gpu():
        posterior = core.Posterior(torch.tanh, y.to("cuda"))
        there = kind(0.2).run(posterior, start.to("cuda"), 3, seeded())
        assert there.is_cuda
        assert_close(there.cpu(), here)


def test_on_a_gpu_the_triton_kernels_are_the_ones_that_run(monkeypatch):
    pytest.importorskip("triton")
    from abpkit.core import backend
    from abpkit_kernels import langevin_triton, residual_triton

    y, start = torch.randn(2, 5, 3)
    by_twins = core.Langevin(0.2).run(core.Posterior(torch.tanh, y), start, 2, seeded())
    launches = []
    for kernel in (langevin_triton.langevin_kernel, residual_triton.residual_kernel):
        monkeypatch.setattr(kernel, "pre_run_hooks", [lambda *_, **__: launches.append(1)])
    monkeypatch.setattr(backend, "_is_on_a_gpu", lambda tensor: True)
    monkeypatch.setattr(backend, "_kernels_on", backend._kernels_on.__wrapped__)
    fused = core.Langevin(0.2).run(core.Posterior(torch.tanh, y), start, 2, seeded())
    assert len(launches) >= 4
    assert_close(fused, by_twins)


def test_a_step_that_cannot_be_is_refused():
    with pytest.raises(ValueError, match="step_size: it is 0"):
        core.Langevin(0)
    with pytest.raises(ValueError, match="temperature: it is -1"):
        core.Hmc(0.1, temperature=-1)
