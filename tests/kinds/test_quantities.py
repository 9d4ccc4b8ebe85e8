"""Fills are values that their quantity can take, in tables, logs and maps alike."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from scipy.ndimage import gaussian_filter
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

import abpkit
from abpkit.kinds.timeseries.curves import Curve
from abpkit.kinds.timeseries.wandering import Wandering

STEPS = 1440
CYCLE = np.sin(2 * np.pi * np.arange(STEPS) / 24)


def hourly(values):
    return pd.Series(values, pd.date_range("2031", periods=len(values), freq="h"), name="y")


def cut(series, *stretches):
    holed = series.astype(float)
    for first, last in stretches:
        holed.iloc[first:last] = np.nan
    return holed


def error(fills, truth):
    return float(np.sqrt(((fills - truth) ** 2).mean()))


def line(holed):
    return holed.interpolate("time", limit_direction="both")


@pytest.fixture
def use(rng):
    return np.exp(CYCLE + 0.2 * rng.normal(size=STEPS))


@pytest.mark.parametrize("decimals", [2, 12])
def test_a_total_never_falls_and_shares_out_each_rise(use, rng, decimals):
    truth = hourly((9000 + (use * (rng.random(STEPS) < 0.9)).cumsum()).round(decimals))
    holed = cut(truth, (0, 5), *((x, x + 14) for x in range(50, 1300, 97)), (1400, STEPS))
    assert abpkit.inspect(holed.to_frame())["columns"][-1]["type"] == "running total"
    filled = abpkit.fill(holed)
    assert filled.is_monotonic_increasing
    assert error(filled[5:1400], truth[5:1400]) < 0.7 * error(line(holed)[5:1400], truth[5:1400])
    assert filled.iloc[-1] - truth.iloc[1399] == pytest.approx(use[1400:].sum(), rel=0.3)
    assert all(drawn.is_monotonic_increasing for drawn in abpkit.fill(holed, samples=2))


@pytest.mark.parametrize("length", [24, 360])
def test_a_counter_falls_only_at_its_resets(use, length):
    truth = hourly((20 * use).round().reshape(-1, length).cumsum(1).ravel())
    filled = abpkit.fill(cut(truth, (100, 130), (715, 726), (900, 910)))
    assert (filled.diff() < 0).sum() == (truth.diff() < 0).sum()
    assert np.median(abs(filled - truth)[715:726]) < 0.03 * truth.max()


def test_a_counter_rises_through_a_lost_day_that_ends_at_a_reset(use):
    truth = hourly((20 * use).round().reshape(-1, 24).cumsum(1).ravel())
    filled = abpkit.fill(cut(truth, (0, 48), (480, 504)))
    assert filled.iloc[[23, 47, 503]].tolist() == pytest.approx([truth[23::24].mean()] * 3, rel=0.2)


def test_a_trend_goes_on_past_its_ends_and_its_intervals_widen(rng):
    truth = hourly(200 + 0.05 * np.arange(STEPS) + CYCLE + 0.1 * rng.normal(size=STEPS).cumsum())
    filled = abpkit.fill(cut(truth, (0, 100), (1200, STEPS)).to_frame(), intervals=90)
    widths = filled.y_high - filled.y_low
    assert abs(filled.y - truth).max() < 7  # A frozen end is out by 12.
    assert widths.iloc[-24:].mean() > 2 * widths.iloc[1200:1224].mean() > 0


def test_a_trend_goes_on_even_where_a_peer_has_won(rng, monkeypatch):
    monkeypatch.setattr("abpkit.validation.verdict.peer_wins", lambda *_: True)
    truth = hourly(100 + 2 * np.arange(STEPS) + rng.normal(0, 2, STEPS))
    holed = cut(truth, (0, 40), *((x, x + 3) for x in range(50, 1300, 47)), (1400, STEPS))
    filled, scores = abpkit.fill(holed, return_evaluation=True)
    assert scores.baseline_used
    assert abs(filled - truth).max() < 25  # A frozen end is out by 80.


def test_a_random_walks_intervals_are_those_of_a_brownian_bridge(rng):
    holed = cut(hourly(rng.normal(size=6000).cumsum()), (2000, 4000), (5000, 5003))
    filled = abpkit.fill(holed.to_frame(), intervals=90)
    deviation = (filled.y_high - filled.y_low).iloc[2800:3200].mean() / (2 * 1.645)
    assert deviation == pytest.approx(2000**0.5 / 2, rel=0.4)


@pytest.mark.parametrize("is_related", [True, False])
def test_a_level_follows_other_series_only_if_they_explain_it(rng, is_related):
    own, foretold = torch.tensor(rng.normal(size=(2, 72)).cumsum(1))
    levels = 0.1 * own + is_related * foretold
    gap = torch.arange(30, 42)
    blocks = torch.cat([torch.arange(30), torch.arange(42, 72), gap])
    seasons = torch.zeros(72, 0, dtype=torch.float64)
    wandering = Wandering.of(blocks, levels[blocks], foretold[blocks], seasons, 60, 0)
    assert error(wandering.mean.numpy(), levels[gap].numpy()) < 0.3


def test_a_random_walks_level_stays_near_its_last_reading(rng):
    seasons = torch.zeros(42, 0, dtype=torch.float64)
    drifts = []
    for steps in rng.normal(size=(20, 42, 40)):
        levels = torch.tensor(steps.cumsum().reshape(42, 40).mean(1) / 40**0.5)
        wandering = Wandering.of(torch.arange(42), levels, 0 * levels, seasons, 30, 0)
        drifts.append(float(wandering.mean[-1] - levels[29]))
    assert np.std(drifts) < 0.35 * 12**0.5  # Of how far the walk itself goes.


def test_uneven_waits_count_as_what_they_are(rng):
    waits = 1 + rng.exponential(600, STEPS).round()
    times = pd.Timestamp("2031") + pd.to_timedelta(waits.cumsum(), "s")
    truth = pd.Series((rng.normal(size=STEPS) * waits**0.5).cumsum(), times)
    holed = truth.mask(rng.random(STEPS) < 0.2)
    assert error(abpkit.fill(holed), truth) < 1.02 * error(line(holed), truth)


def test_a_smooth_series_at_uneven_times_is_followed_within_its_intervals(rng):
    seconds = (1 + rng.exponential(600, STEPS).round()).cumsum()
    tide = np.sin(seconds / 5000) + rng.normal(0, 0.002, STEPS)
    truth = pd.Series(tide, pd.Timestamp("2031") + pd.to_timedelta(seconds, "s"), name="y")
    holed = truth.mask(rng.random(STEPS) < 0.3)
    filled = abpkit.fill(holed.to_frame(), intervals=90)
    assert error(filled.y, truth) < 0.3 * error(line(holed), truth)
    assert 0.85 < truth.between(filled.y_low, filled.y_high)[holed.isna()].mean() < 0.95


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_curve_is_the_posterior_of_scikit_learns_gaussian_process(rng, order):
    def matern(length):
        return Matern(length * (2 * order + 1) ** 0.5, nu=order + 0.5)

    times = rng.exponential(1, (300, 1)).cumsum(0)
    values = rng.multivariate_normal(np.zeros(300), matern(10)(times) + 1e-3 * np.eye(300))
    is_gap = np.arange(300) % 50 > 45
    tensors = map(torch.from_numpy, (times[:, 0], values, ~is_gap, is_gap))
    curve = Curve.of(*tensors)
    assert curve.kernel.order == order
    kernel = curve.variance * (matern(curve.kernel.length) + WhiteKernel(curve.kernel.noise))
    exact = GaussianProcessRegressor(kernel, optimizer=None).fit(times[~is_gap], values[~is_gap])
    mean, deviation = exact.predict(times[is_gap], return_std=True)
    assert (abs(curve.mean(torch.from_numpy(values)).numpy() - mean) < 0.5 * deviation).all()
    generator = torch.Generator().manual_seed(0)
    draws = torch.stack([curve.deviation(generator) for _ in range(500)])
    assert draws.std(0).numpy() == pytest.approx(deviation, rel=0.2)


def test_a_log_keeps_within_a_shares_bounds_and_a_range(rng):
    rising = hourly(np.linspace(20, 110, STEPS) + rng.normal(size=STEPS))
    holed = cut(rising.clip(upper=100), (1270, STEPS)).to_frame()
    assert abpkit.fill(holed).y.max() == 100
    assert abpkit.fill(holed * 3, ranges={"y": (0, 310)}).y.max() == 310


def test_a_wide_table_is_filled_nearly_to_its_noise(rng):
    truth = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 300)) + rng.normal(0, 0.3, (30, 300))
    is_gap = rng.random(truth.shape) < 0.1
    run = abpkit.train(np.where(is_gap, np.nan, truth), model="table", out="run")
    assert error(run.recovered[is_gap], truth[is_gap]) < 1.3 * 0.3
    again = abpkit.infer("run", np.where(is_gap, np.nan, truth), samples=20)
    assert 0.8 < (abs(again.recovered - truth) < 1.645 * again.spread)[is_gap].mean() < 0.98
    assert abpkit.synthesize("run", count=200).values.std() == pytest.approx(truth.std(), rel=0.3)


def test_a_word_is_told_by_its_one_informative_column_among_many(rng):
    frame = pd.DataFrame(rng.normal(size=(150, 20))).add_prefix("x")
    truth = np.where(frame.x0 > 0, "up", "down")
    is_gap = rng.random(150) < 0.3
    filled = abpkit.fill(frame.assign(word=pd.Series(truth).mask(is_gap)))
    assert (filled.word == truth)[is_gap].mean() > 0.85


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("positive", "it holds -"), ("running total", "no order"), ("censored", "such as <0.5")],
)
def test_a_type_that_cannot_be_is_refused(rng, kind, cause):
    with pytest.raises(abpkit.AbpError, match=cause):
        abpkit.inspect(pd.DataFrame(rng.normal(size=(50, 2))).add_prefix("x"), types={"x0": kind})


def fields(rng, reach=(3, 3, 3)):
    smooth = gaussian_filter(rng.normal(size=(24, 24, 28)), reach)
    return smooth / smooth.std()


def as_maps(values, name="v"):
    times = pd.date_range("2031", periods=len(values))
    return xarray.DataArray(values.astype(float), {"time": times}, ("time", "y", "x"), name)


@pytest.fixture
def clouds(rng):
    return fields(rng, (0, 3, 3)) > 0.7


def test_a_map_of_classes_is_filled_with_classes_as_well_as_by_the_nearest_date(rng, clouds):
    classes = np.array([10, 40, 50, 80])
    truth = as_maps(classes[np.argmax([fields(rng, (5, 3, 3)) for _ in classes], 0)])
    holed = truth.where(~clouds)
    filled, scores = abpkit.fill(holed, return_evaluation=True)
    nearest = holed.interpolate_na("time", "nearest", fill_value="extrapolate")
    assert np.isin(filled, classes).all()
    assert (filled != truth).sum() <= (nearest != truth).sum()
    assert (scores.baseline, scores.columns[0].unit) == ("the nearest date", "wrong")
    assert np.isin(abpkit.fill(holed, samples=1)[0], classes).all()


def test_a_code_among_measurements_is_never_blended(rng, clouds):
    truth = (50 + 25 * fields(rng)).round().clip(0, 100)
    truth[:, 5:12, 5:12] = 237
    holed = as_maps(np.where(clouds, 250, truth))
    run = abpkit.train(holed, model="grid", missing="240:255", out="run")
    for result in (run, abpkit.infer("run", holed)):
        filled = result.recovered[..., 0]
        assert ((filled == 237) == (truth == 237)).all()
        assert abs(filled - truth).max() < 50


def test_rain_is_never_negative_and_mostly_zero(rng, clouds):
    truth = as_maps((fields(rng, (0.5, 2, 2)) - 0.8).clip(min=0))
    clouds[9] = True
    filled = abpkit.fill(truth.where(~clouds))
    assert filled.min() == 0
    assert (filled.values[clouds & (truth == 0)] == 0).mean() > 0.8
    assert abpkit.fill(truth.where(~clouds), samples=1)[0].min() == 0


def test_a_map_of_directions_is_filled_through_north(rng, clouds):
    truth = as_maps(30 * fields(rng) % 360, "wind_dir")
    filled = abpkit.fill(truth.where(~clouds))
    assert 0 <= filled.min() <= filled.max() <= 360
    assert abs((filled - truth + 180) % 360 - 180).values[clouds].mean() < 10


def test_a_map_of_totals_never_falls(rng, clouds):
    truth = as_maps((fields(rng, (0, 3, 3)) + 0.5).clip(min=0).cumsum(0))
    assert abpkit.fill(truth.where(~clouds)).diff("time").min() >= -1e-5


def test_whole_degrees_are_no_classes_unless_the_user_says_so(rng, clouds):
    holed = as_maps((15 + 2 * fields(rng)).round()).where(~clouds)
    found = [
        dict(abpkit.inspect(holed, types=x)["findings"])["Quantity of v"] for x in ([], ["class"])
    ]
    assert [own.split(",")[0] for own in found] == ["positive", "class"]
