"""The parts that fill maps, each against a known answer."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import abpkit
from abpkit.core.factors import inference as factors
from abpkit.core.factors.inference import infer_factors
from abpkit.core.factors.learning import learn_weights
from abpkit.core.factors.model import FactorModel, Population
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.maps.peers import dineof
from abpkit.plugin import Layout
from abpkit.signals.interpolation import linear_in_time
from abpkit_plugins.priors.temporal import CLOSEST, Temporal
from helpers import seeded


@pytest.fixture
def fit():
    """One known factor and one inferred, on irregular dates, one of which shows nothing."""
    prior, dates = Temporal(), torch.tensor([0.0, 1, 4, 4.5, 9])
    prior.prepare(Layout((2,), ordered=True), seeded())
    prior.reach.fill_(3)
    seen = (torch.rand(5, 7) < 0.7) & (torch.arange(5) != 2)[:, None]
    data = torch.randn(5, 7) * seen, seen.float()
    return FactorModel(*data, torch.randn(5, 2), torch.randn(7, 3), Population(2), prior, 1, dates)


def test_inference_gives_the_dense_posterior_mean_and_leaves_known_factors(fit, monkeypatch):
    monkeypatch.setattr(factors, "SWEEPS", 200)
    apart = (torch.arange(5)[:, None] - torch.arange(5)).abs()
    kernel = CLOSEST**apart * (-(fit.dates[:, None] - fit.dates).abs() / 3).exp()
    gain = 1 / fit.noise() / (1 + fit.seen.sum(1) / fit.independent_values)
    left = (fit.values - fit.inputs[:, :2] @ fit.weights[:, :2].T) * fit.seen
    precision = kernel.inverse() + (gain * (fit.seen @ fit.weights[:, 2] ** 2)).diag()
    found = infer_factors(fit).latents
    assert_close(found[:, 1], precision.inverse() @ (gain * (left @ fit.weights[:, 2])))
    assert found[:, 0].equal(fit.latents[:, 0])


def test_learning_lands_where_the_gradient_in_w_is_zero(fit):
    weights, noise = learn_weights(fit).weights.requires_grad_(), fit.noise()[:, None]
    misfit = (
        (replace(fit, weights=weights).outputs - fit.values).square() * fit.seen / noise
    ).sum()
    prior = MultivariateNormal(fit.population.mean, fit.population.covariance).log_prob(weights)
    assert torch.autograd.grad(misfit / 2 - prior.sum(), weights)[0].abs().max() < 1e-4


def test_the_temporal_prior_finds_each_factors_pace():
    prior = Temporal()
    prior.prepare(Layout((2,), ordered=True), seeded())
    prior.reach = torch.tensor([1.0, 16.0])
    prior.fit_in_time(prior.sample((3000, 2), seeded()), 5 * torch.arange(3000.0))
    assert prior.reach.tolist() == [5, 80]


def test_the_baselines_are_what_they_say():
    dates, seen = torch.rand(30).cumsum(0), torch.rand(30, 40) < 0.7
    values = torch.randn(30, 2) @ torch.randn(2, 40)
    expected = np.interp(dates, dates[seen[:, 3]], values[seen[:, 3], 3])
    np.testing.assert_allclose(
        linear_in_time(values * seen, seen, dates)[:, 3], expected, atol=1e-5
    )
    assert min((fill - values).std() for fill in dineof(values * seen, seen, dates)) < 0.03


def test_a_made_up_sea_is_filled_better_than_by_either_baseline_and_intervals_cover(rng):
    truth = sea(rng, (50, 32, 40))
    clouded = under_clouds(truth, rng)
    result = abpkit.fill(clouded)
    gaps, at_sea = result.sst_filled.values > 0, clouded.sst.notnull().any("time").values
    errors = np.abs(result.sst - truth.sst).values[gaps]
    assert 0.8 < (errors < 1.645 * result.sst_sd.values[gaps]).mean() < 0.95

    values, seen = torch.from_numpy(truth.sst.values[:, at_sea]), torch.from_numpy(~gaps[:, at_sea])
    given = values * seen, seen, torch.tensor((truth.time - truth.time[0]).dt.days.values).float()
    rivals = [
        (fill - values)[~seen].abs().mean() for fill in [linear_in_time(*given), *dineof(*given)]
    ]
    assert errors.mean() < min(rivals)


def test_a_series_is_filled_the_same_in_parts_as_whole(rng, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 40)
    monkeypatch.setattr("abpkit.kinds.maps.practice.FOLDS", 2)
    clouded = under_clouds(sea(rng, (30, 20, 24)), rng)
    model = abpkit.train(clouded.isel(time=slice(16)), epochs=3).model
    whole = abpkit.infer(model, later := clouded.isel(time=slice(16, None)))
    # Three dates, and a few rows, at a time.
    monkeypatch.setattr("abpkit.kinds.maps.limits.WHOLE_SERIES_VALUES", 3000)
    in_parts = abpkit.infer(model, later)
    np.testing.assert_allclose(in_parts.recovered, whole.recovered, atol=1e-4)
    np.testing.assert_allclose(in_parts.spread, whole.spread, atol=1e-4)


def test_large_maps_are_learned_from_a_sample_and_filled_everywhere(rng, monkeypatch, caplog):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 150)
    monkeypatch.setattr("abpkit.kinds.maps.practice.FOLDS", 4)
    monkeypatch.setattr("abpkit.kinds.maps.limits.WHOLE_SERIES_VALUES", 100_000)
    monkeypatch.setattr("abpkit.datasets.series.BLOCK_VALUES", 100_000)
    truth = sea(rng, (20, 100, 130))
    (clouded := under_clouds(truth, rng)).to_netcdf("in.nc")
    with caplog.at_level("INFO"):
        result = xarray.load_dataset(abpkit.fill("in.nc", checkpoint="run", epochs=4, seed=1))
    assert "from a sample" in caplog.text
    assert result.sst.where(clouded.sst.notnull()).equals(clouded.sst)
    values, days = torch.tensor(clouded.sst.values), (truth.time - truth.time[0]).dt.days.values
    linear = linear_in_time(values.nan_to_num(), ~values.isnan(), torch.tensor(days).float())
    ours, plain = (
        abs(truth.sst - fill).where(result.sst_filled > 0).coarsen(time=20, lat=50, lon=65).mean()
        for fill in (result.sst, linear.numpy())
    )
    assert (ours < plain).all()
    again = abpkit.infer("run", "in.nc").recovered[..., 0]  # The checkpoint has every pixel.
    assert np.nanmean(np.abs(again - result.sst.values)) < 0.05
