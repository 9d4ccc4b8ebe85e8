"""Control of inference, and the likelihood, on linear models whose answers are known."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal

import abpkit
from abpkit.plugin import GaussianLikelihood, Prior
from helpers import core

LOADINGS = torch.tensor([[1.0, 0.5, -1.0, 0.0], [0.0, 1.0, 1.0, 2.0]])
SIGMA = 0.5
COVARIANCE = torch.linalg.inv(torch.eye(2) + LOADINGS @ LOADINGS.T / SIGMA**2)
ROW = np.array([[1.0, 1.5, 0.0, 2.0]], np.float32)
MEAN = (torch.from_numpy(ROW) @ LOADINGS.T @ COVARIANCE / SIGMA**2)[0]


@pytest.fixture(scope="module")
def linear():
    return abpkit.wrap(lambda z: z @ LOADINGS, latent_dim=2)


def known_noise():
    return GaussianLikelihood(sigma=SIGMA)


def test_draws_on_whole_data_have_the_posteriors_mean_and_covariance(linear, rng):
    rows = ROW + 1e-4 * rng.normal(size=(100, 4))
    result = abpkit.infer(linear, rows, obs=known_noise(), samples=12, out="inferred")
    draws = result.latent_draws.reshape(-1, 2)
    np.testing.assert_allclose(result.latents, MEAN.expand(100, 2), atol=0.01)
    np.testing.assert_allclose(draws.mean(0), MEAN, atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.015)
    np.testing.assert_allclose(
        result.completions[3], result.latent_draws[3] @ LOADINGS.numpy(), atol=1e-4
    )


def test_steps_count_from_given_latents_or_from_the_prior_and_leave_the_model_alone(linear, rng):
    rows = ROW + 1e-4 * rng.normal(size=(300, 4))
    far = np.full((300, 2), 3.0, np.float32)
    before = linear._run.settings

    def latents(**options):
        return abpkit.infer(linear, rows, obs=known_noise(), **options).latents

    np.testing.assert_array_equal(latents(latents=far, steps=0), far)
    np.testing.assert_allclose(latents(start="prior", steps=0).var(0), 1, atol=0.25)
    np.testing.assert_allclose(latents(start="prior", steps=15).var(0), COVARIANCE.diag(), rtol=0.3)
    cold = latents(steps=15, temperature=0.1).var(0)
    np.testing.assert_allclose(cold, 0.1 * COVARIANCE.diag(), rtol=0.3)
    assert linear._run.settings is before


def test_restarts_leave_a_poor_mode_that_one_chain_stays_in(rng):
    def curve(z):
        return 3 * torch.cat([(3 * z).sin(), (3 * z).cos(), z], 1)

    model = abpkit.wrap(curve, latent_dim=1)
    rows = curve(torch.full((8, 1), -0.5)).numpy() + 1e-3 * rng.normal(size=(8, 3))
    options = {
        "latents": np.full((8, 1), -0.5 + 2 * np.pi / 3),
        "obs": GaussianLikelihood(sigma=0.1),
    }
    assert (abpkit.infer(model, rows, **options).latents > 1).all()
    np.testing.assert_allclose(
        abpkit.infer(model, rows, restarts=6, **options).latents, -0.5, atol=0.02
    )


def test_particles_average_away_the_chains_noise(linear, rng):
    rows = ROW + 1e-4 * rng.normal(size=(200, 4))
    options = {"obs": known_noise(), "start": "prior", "steps": 8}
    one, nine = (abpkit.infer(linear, rows, particles=n, **options).recovered for n in (1, 9))
    assert 2 < one.std(0).mean() / nine.std(0).mean() < 4


@pytest.mark.parametrize("options", [{"start": "prior", "steps": 4}, {"particles": 3}])
def test_training_finds_the_covariance_and_logs_what_an_mcmc_user_checks(options, rng, monkeypatch):
    monkeypatch.setattr("abpkit.api.supervisor.REPORT_SECONDS", 0.02)
    rows = rng.normal(size=(256, 2)) @ LOADINGS.numpy() + SIGMA * rng.normal(size=(256, 4))
    usual = {"model": "linear", "latent_dim": 2, "epochs": 60, "out": "run", "report": "run.html"}
    run = abpkit.train(rows, **usual, **options)
    samples = abpkit.synthesize(run.model, count=20_000).values
    np.testing.assert_allclose(np.cov(samples.T), np.cov(rows.T), atol=0.4)
    assert len(core(run.model).latents) == 256 * options.get("particles", 1)
    last = json.loads(Path("run/metrics.jsonl").read_text().splitlines()[-1])
    assert 0.7 < last["acceptance"] < 1
    assert last["z_mean"] == pytest.approx(0, abs=0.15)
    assert last["z_variance"] == pytest.approx(1, abs=0.25)
    assert 0.05 < last["step_size"] < 0.5
    assert f"its acceptance {last['acceptance']:.0%}" in Path("run.html").read_text("utf-8")


def test_training_starts_from_given_latents(rng, brief):
    first = rng.normal(size=(20, 2)).astype(np.float32)
    np.save("first.npy", first)
    options = {"model": "vector", "latent_dim": 2, "generator": nn.Linear(2, 4), "epochs": 1}
    run = abpkit.train(rng.normal(size=(20, 4)), latents="first.npy", **options)
    np.testing.assert_array_equal(core(run.model).latents, first)
    with pytest.raises(abpkit.AbpError, match="it has 20 for 9 examples"):
        abpkit.infer(run.model, np.ones((9, 4)), latents=first)


def test_options_for_chains_are_refused_where_none_run(rng):
    rows = rng.normal(size=(20, 3))
    with pytest.warns(abpkit.AbpWarning, match="--particles"):
        model = abpkit.train(rows, model="table", particles=2).model
    with pytest.raises(abpkit.AbpError, match="--restarts: it does not go with --model table"):
        abpkit.infer(model, rows, restarts=2)
    with pytest.raises(abpkit.AbpError, match="--likelihood: it does not go with"):
        abpkit.evaluate(model, rows, likelihood=True)


class Wide(Prior):
    """N(0, 4 I), whose energy lacks its constant."""

    def energy(self, latents, neighbours):
        return latents.square().sum(1) / 8

    def sample(self, shape, rng):
        return 2 * torch.randn(shape, generator=rng)


@pytest.mark.parametrize(
    ("prior", "variance"), [("gaussian", 1), (Wide(), 4)], ids=["usual", "own"]
)
def test_the_likelihood_of_the_observed_values_is_the_closed_forms(prior, variance, rng):
    model = abpkit.wrap(lambda z: z @ LOADINGS, latent_dim=2, prior=prior)
    rows = torch.from_numpy(2 * rng.normal(size=(30, 2))).float() @ LOADINGS
    covariance = variance * LOADINGS.T @ LOADINGS + SIGMA**2 * torch.eye(4)
    truth = MultivariateNormal(torch.zeros(3), covariance[:3, :3]).log_prob(rows[:, :3]).mean()
    rows[:, 3] = torch.nan
    scores = abpkit.evaluate(model, rows, obs=known_noise(), likelihood=True, temperatures=120)
    assert scores.log_likelihood == pytest.approx(float(truth), abs=0.2)
    assert 0 <= scores.log_likelihood_gap < 0.3


def test_the_command_sums_over_missing_labels_as_quadrature_does(rng, abp, brief):
    labels = np.arange(40) % 4 == 0
    rows = (rng.random((40, 5)) < np.where(labels, 0.9, 0.2)[:, None]).astype(float)
    options = {"model": "linear", "latent_dim": 1, "obs": "bernoulli", "sampler": "joint"}
    model = abpkit.train(rows, condition=labels, epochs=100, out="run", **options).model
    np.save("rows.npy", rows)
    z = torch.linspace(-5, 5, 201)[:, None]
    weights = (-z[:, 0].square() / 2).softmax(0)
    y = torch.from_numpy(rows)[:, None]
    total = 0
    for label, share in ((0, 31 / 42), (1, 11 / 42)):
        chances = model.module()(z, torch.full((201,), label)).detach()
        total += share * (torch.where(y > 0, chances, 1 - chances).prod(2) @ weights)
    printed = abp("evaluate", "run", "rows.npy", "--likelihood", "--temperatures", 40, "--json")
    assert json.loads(printed.stdout)["log_likelihood"] == pytest.approx(
        float(total.log().mean()), abs=0.1
    )


def test_a_loose_estimate_gets_a_warning(run, scenes):
    with pytest.warns(abpkit.AbpWarning, match="Raise --temperatures from 2"):
        scores = abpkit.evaluate(run, scenes[:4], likelihood=True, temperatures=2)
    assert scores.log_likelihood_gap > 2
