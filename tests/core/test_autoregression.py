"""The exact steps of a vector autoregression, against dense algebra and known parameters."""

import torch
from torch.testing import assert_close

from abpkit.core.autoregression.inference import GapPosterior, Innovations
from abpkit.core.autoregression.learning import fit_autoregression
from abpkit.core.autoregression.model import Autoregression, Paths
from helpers import seeded

A = torch.tensor([[0.8, 0.3], [-0.2, 0.6]])
NOISE_ROOT = torch.tensor([[1.0, 0.5], [0.0, 0.5]])


def simulated(n_histories, length):
    states = torch.zeros(n_histories, 2)
    path = []
    for _ in range(30 + length):
        states = states @ A + 0.5 + torch.randn(n_histories, 2) @ NOISE_ROOT
        path.append(states)
    values = torch.stack(path[30:], 1).flatten(0, 1)
    ages = torch.arange(length).repeat(n_histories)
    return Paths(values, torch.rand(values.shape) < 0.6, torch.ones(len(values), 1), ages)


def fitted(paths, lags):
    process = Autoregression()
    process.lags = torch.tensor(lags)
    fit_autoregression(process, paths, torch.ones_like(paths.values))
    return process


def test_many_short_histories_give_the_true_process_and_its_stationary_start():
    process = fitted(simulated(20_000, 4), [1, 2])
    covariances = (process.whiteners @ process.whiteners.mT).inverse()
    innovation = NOISE_ROOT.T @ NOISE_ROOT
    assert_close(process.transitions[2], torch.cat([A, 0 * A]), atol=0.03, rtol=0)
    assert_close(covariances[2], innovation, atol=0.03, rtol=0)
    assert_close(covariances[0], A.T @ covariances[0] @ A + innovation, atol=0.05, rtol=0)


def test_the_mean_and_the_draws_are_those_of_the_dense_normal_posterior():
    process = fitted(simulated(200, 9), [1, 2, 5])
    paths = simulated(2, 9)
    volatility = 0.5 + torch.rand(paths.values.shape)

    def white(values):
        """Step by step, as the model is defined."""
        rows = []
        for step, age in enumerate(paths.ages.tolist()):
            lags = [lag for lag in process.lags.tolist() if lag <= age]
            shock = values[step] - process.inputs[len(lags), 0]
            for lag, transition in zip(lags, process.transitions[len(lags)].split(2), strict=False):
                shock = shock - values[step - lag] @ transition
            rows.append(shock / volatility[step] @ process.whiteners[len(lags)])
        return torch.cat(rows)

    gaps = ~paths.seen
    start = paths.values * paths.seen
    jacobian = torch.autograd.functional.jacobian(white, start)[:, gaps]
    covariance = (jacobian.T @ jacobian).inverse()
    posterior = GapPosterior(Innovations(process, paths), paths.seen, volatility)
    mean = posterior.mean(start, 50)
    assert_close(mean[gaps], -covariance @ jacobian.T @ white(start), atol=0.01, rtol=0)
    assert mean[paths.seen].equal(start[paths.seen])
    rng = seeded()
    deviations = torch.stack([posterior.deviation(rng, 20)[gaps] for _ in range(200)])
    assert_close(deviations.square().mean(0), covariance.diag(), rtol=0.35, atol=0)
