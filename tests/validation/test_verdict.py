"""Peers, intervals and the verdict, each against a known answer."""

import numpy as np
import pytest
import torch
import xarray

import abpkit
from abpkit.data.measurements import Measurements
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.scans.example import heads
from abpkit.model.likelihood import Likelihood
from abpkit.model.observation import Observation
from abpkit.model.sensor import Sensor
from abpkit.validation.calibration import Calibration, Misses
from abpkit.validation.judging import Judge, Metric
from abpkit.validation.peers import Peer, TunedPeer
from abpkit.validation.problem import Estimate
from abpkit.validation.verdict import validate

DIRECT = Metric(Observation(Sensor(), Likelihood(), "full"))


def judge_of(truth):
    hidden = torch.arange(truth.shape[1]).expand_as(truth) > 0
    known, held = (Measurements.without(truth, mask) for mask in (hidden, ~hidden))
    return Judge(DIRECT, torch.arange(len(truth)), known, held)


def estimate_of(judge, errors, spread=1.0):
    mean = judge.known.values.where(judge.known.observed, judge.held.values + errors)
    return Estimate(
        mean, mean, mean, mean[:, 0], lambda count: iter(()), torch.full_like(mean, spread)
    )


def off_by(name, errors):
    def path(known, strengths):
        return (errors(strength) for strength in strengths)

    return Peer(name, path, strengths=(0, 1, 2, 3, 4, 5, 6), usual=3)


@pytest.mark.parametrize("best", [0, 2, 3, 6])
def test_a_peer_gets_its_best_strength_on_either_side_of_the_usual_one(best):
    judge = judge_of(torch.zeros(50, 5))
    peer = off_by("peer", lambda strength: torch.full((50, 5), 1.0 + abs(strength - best)))
    assert TunedPeer.of(peer, judge).strength == best


def test_the_spread_is_scaled_to_that_of_normal_errors():
    judge, calibration = judge_of(torch.zeros(2000, 6)), Calibration()
    estimate = estimate_of(judge, 3 * torch.randn(2000, 6), spread=2.0)
    peers = [off_by("far", lambda _: torch.full((2000, 6), 9.0))]
    scores, _ = validate(judge, estimate, peers, calibration, (0, torch.inf))
    assert calibration.spread == pytest.approx(1.5, rel=0.03)
    assert scores.mae == pytest.approx(3 * (2 / np.pi) ** 0.5, rel=0.03)
    assert (scores.baseline_mae, scores.beats_baseline, scores.baseline_used) == (9, True, False)


@pytest.mark.parametrize(
    ("rows", "ratio", "wins"), [(400, 0.8, True), (400, 0.97, False), (9, 0.5, False)]
)
def test_a_peer_wins_only_by_a_margin_and_on_enough_values(rows, ratio, wins):
    judge, errors = judge_of(torch.zeros(rows, 6)), torch.randn(rows, 6)
    peers = [off_by("far", lambda _: 9 * errors), off_by("near", lambda _: ratio * errors)]
    scores, _ = validate(judge, estimate_of(judge, errors), peers, chosen := Calibration(), (1, 1))
    assert (scores.baseline, scores.baseline_used, chosen.peer_won) == ("near", wins, wins)
    assert (scores.mae == scores.baseline_mae) == wins


def test_where_the_peer_wins_the_user_gets_its_fill_and_is_told(abp, rng, monkeypatch):
    """Each pixel wanders smoothly on its own, which one step cannot learn."""
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 1)
    monkeypatch.setattr("abpkit.kinds.maps.practice.FOLDS", 1)
    monkeypatch.setattr("abpkit.kinds.maps.peers.MOST_MODES", 1)
    clouded = under_clouds(sea(rng, (30, 16, 20)), rng)
    truth = clouded.sst.copy(data=rng.normal(size=(30, 16, 20)).cumsum(0).cumsum(0))
    truth["time"] = clouded["time"] = np.arange(30)
    truth.where(clouded.sst.notnull()).to_dataset(name="sst").to_netcdf("in.nc")
    line = abp("fill", "in.nc", "--epochs", 1, "--latent-dim", 3)
    assert "lost to linear interpolation in time" in line.stdout
    filled = xarray.load_dataset("in-filled.nc").sst
    between = xarray.load_dataset("in.nc").sst.interpolate_na("time")
    np.testing.assert_allclose(filled.where(between.notnull()), between, atol=1e-2)
    assert filled.isnull().equals(clouded.sst.isnull().all("time").broadcast_like(filled))


def test_figures_do_not_depend_on_the_units(rng, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.scans.reconstruction.ROUNDS", 4)
    spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(heads(4, 32, rng), (1, 2))), (1, 2))
    spectra[..., (rng.random(32) < 0.5) & (abs(np.arange(32) - 16) > 3)] = np.nan
    small, large = (
        abpkit.train(x * spectra, obs="fourier").evaluation for x in (2.0**-20, 2.0**12)
    )
    assert large.mae == pytest.approx(2**32 * small.mae, rel=0.01)
    assert large.psnr == pytest.approx(small.psnr, abs=0.05)
    assert large.baseline_psnr == pytest.approx(small.baseline_psnr, abs=0.05)


@pytest.mark.parametrize(("n_dry", "is_widened"), [(0, True), (1900, False)])
def test_values_that_are_sure_and_right_count_as_covered(n_dry, is_widened):
    """Otherwise the few wet hours of rain would widen its completions into floods."""
    judge = judge_of(torch.zeros(2000, 2))
    errors = 8 * torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
    spread = torch.ones(2000, 2)
    errors[:n_dry] = spread[:n_dry] = 0
    mean = errors.where(judge.held.observed, 0)
    misses = Misses.of(judge, Estimate(mean, mean, mean, mean[:, 0], None, spread))
    assert misses.widenings(1.0, 2)[1] == pytest.approx(8 if is_widened else 1, rel=0.1)


def test_thinning_keeps_withheld_values_where_only_every_other_example_has_any():
    truth = torch.ones(80, 5)
    hidden = (torch.arange(80) % 2 == 1)[:, None].expand_as(truth)
    known, held = (Measurements.without(truth, mask) for mask in (hidden, ~hidden))
    thinned = Judge(DIRECT, torch.arange(80), known, held).thinned(20, 10)
    assert thinned.rows.tolist() == list(range(1, 80, 4))
    assert thinned.held.observed.all()
