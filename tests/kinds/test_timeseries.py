"""Logs as people hold them, from file to file."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import abpkit
from abpkit.columns.ordering.choosing import choose_time
from abpkit.columns.ordering.series import columns_of_frame
from abpkit.columns.ordering.timeline import Timeline
from abpkit.kinds.timeseries.example import weather

TRUTH = weather(1440, np.random.default_rng(0), gaps=False)
LOG = weather(1440, np.random.default_rng(0))
NUMBERS = ["temperature", "humidity"]


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr("abpkit.kinds.timeseries.method.SPREAD_DRAWS", 4)


def error(filled, truth=TRUTH, damaged=LOG, columns=NUMBERS):
    return np.sqrt(
        np.nanmean(((filled - truth[columns]).where(damaged[columns].isna()) ** 2)[columns])
    )


def test_a_log_is_found_and_filled_far_better_than_by_straight_lines(abp):
    LOG.to_csv("in.csv", index=False)
    said = abp("fill", "in.csv", "--checkpoint", "run").stderr
    assert "--model timeseries" in said
    assert "The time is in 'time', with a step of 1 hour" in said
    assert "linear interpolation" in said
    assert "seasonal interpolation" in said
    filled = pd.read_csv("in-filled.csv", parse_dates=["time"])
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.where(LOG.notna()), LOG, check_dtype=False)
    assert error(filled[NUMBERS]) < 0.4 * error(LOG[NUMBERS].interpolate(limit_direction="both"))
    assert (filled.sky == TRUTH.sky)[LOG.sky.isna()].mean() > 0.8
    rain = filled.rain[LOG.rain.isna()]
    assert rain.min() == rain.median() == 0
    assert Path("run/preview.png").exists()


def test_intervals_cover_and_grow_into_a_gap_and_paths_are_as_rough_as_the_data(rng, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.timeseries.method.SPREAD_DRAWS", 12)
    walk = pd.Series(rng.normal(size=4000)).ewm(alpha=0.02).mean().to_numpy()[500:]
    phase = np.arange(len(walk)) % 50
    holed = np.where(((phase >= 10) & (phase < 31)) | (phase == 40), np.nan, walk)
    run = abpkit.train(holed, model="timeseries")
    result = abpkit.infer(run.model, holed, samples=24)
    spread = result.spread[:, 0]
    is_inside = np.abs(result.recovered[:, 0] - walk) < 1.645 * spread
    assert 0.8 < is_inside[np.isnan(holed)].mean() < 0.96
    # In a Brownian bridge of 22 steps, the variance is k (22 - k) / 22.
    assert spread[phase == 20].mean() / spread[phase == 10].mean() == pytest.approx(2.4, rel=0.2)
    steps = np.diff(result.completions[0][:, 0])[np.isnan(holed[1:])]
    assert steps.std() == pytest.approx(np.diff(walk).std(), rel=0.15)


SPELLINGS = {
    "day first": lambda t: {"Date": t.strftime("%d/%m/%Y %H:%M")},
    "month first": lambda t: {"Date": t.strftime("%m/%d/%y %H:%M")},
    "two columns": lambda t: {"Date": t.strftime("%d.%m.%Y"), "Time": t.strftime("%H.%M.%S")},
    "afternoons": lambda t: {"Date": t.strftime("%Y-%m-%d"), "Time": t.strftime("%I:%M %p")},
    "four columns": lambda t: {"year": t.year, "month": t.month, "day": t.day, "hour": t.hour},
    "day of the year": lambda t: {"Year": t.year, "DoY": t.day_of_year, "Hour": 1.0 * t.hour},
    "offsets": lambda t: {"at": t.tz_localize("UTC").tz_convert("Europe/Berlin").astype(str)},
    "compact": lambda t: {"TIMESTAMP_START": t.strftime("%Y%m%d%H%M").astype(int)},
    "unix": lambda t: {"timestamp": (t - pd.Timestamp(0)) // pd.Timedelta("1s")},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=4)
@given(st.integers(0, 7000), st.integers(0, 99))
def test_any_spelling_gives_the_true_times_in_any_order(spelling, first_day, seed):
    times = pd.date_range(
        pd.Timestamp("2002") + pd.Timedelta(days=first_day), periods=400, freq="h"
    )
    frame = pd.DataFrame(SPELLINGS[spelling](times)).assign(x=TRUTH.temperature[:400])
    frame = frame.sample(frac=0.9, random_state=seed)
    seconds = choose_time(columns_of_frame(frame), None).timing.seconds
    np.testing.assert_array_equal(seconds.astype("datetime64[s]"), times[frame.index])


@pytest.mark.parametrize("start", ["2023-03-20", "2023-10-25"])
def test_a_change_of_the_clocks_is_no_gap_and_no_repeat(start):
    local = pd.date_range(start, periods=400, freq="30min", tz="Europe/Berlin").tz_localize(None)
    frame = pd.DataFrame({"time": local, "x": TRUTH.temperature[:400]})
    ordering = choose_time(columns_of_frame(frame), None).ordering
    steps = Timeline.of(ordering).places(ordering, ordering.series)[:, 0]
    assert steps.tolist() == list(range(400))


def test_rows_come_back_in_their_own_order_and_none_is_added():
    messy = pd.concat([LOG.sample(frac=0.9, random_state=0), LOG[:20]])
    filled = abpkit.fill(messy)
    pd.testing.assert_frame_equal(filled.where(messy.notna().to_numpy()), messy)
    assert error(filled[NUMBERS][:-20]) < 1.3 * error(abpkit.fill(LOG)[NUMBERS])


def stations(rng):
    """Three that share their weather. One loses four days."""
    level = (
        TRUTH.temperature.to_numpy()[:600] + np.arange(3)[:, None] + rng.normal(0, 0.1, (3, 600))
    )
    holed = level.copy()
    holed[1, 200:300] = np.nan
    return level, holed


def test_stacked_stations_inform_each_other(rng, caplog):
    level, holed = stations(rng)
    times = np.tile(TRUTH.time[:600], 3)
    frame = pd.DataFrame({"place": np.repeat(list("abc"), 600), "time": times, "t": holed.ravel()})
    with caplog.at_level(logging.INFO, "abpkit"):
        filled = abpkit.fill(frame)
    assert "'place' tells apart 3 stations on one clock" in caplog.text
    assert np.abs(filled.t - level.ravel()).max() < 0.8


def test_a_data_set_of_stations_comes_back_with_its_spread(rng):
    level, holed = stations(rng)
    variables = {
        "t": (("station", "time"), holed, {"units": "degC"}),
        "height": ("station", [1, 2, 3]),
    }
    xarray.Dataset(variables, {"time": TRUTH.time[:600].to_numpy()}).to_netcdf("in.nc")
    filled = xarray.load_dataset(abpkit.fill("in.nc"))
    np.testing.assert_array_equal(filled.t.where(filled.t_filled == 0), holed)
    np.testing.assert_array_equal(filled.t_sd > 0, np.isnan(holed))
    assert np.abs(filled.t - level).max() < 0.8
    assert filled.height.values.tolist() == [1, 2, 3]


def test_short_histories_share_one_model_and_do_not_leak(rng):
    own_level = rng.normal(0, 5, 150).repeat(5)
    days = (rng.integers(300, 400, (150, 5)).cumsum(1)).ravel()
    truth = pd.DataFrame({"id": np.arange(150).repeat(5), "day": days})
    truth["x"] = own_level + rng.normal(0, 0.3, 750)
    visits = truth.assign(x=truth.x.mask((truth.index % 10 == 0) | (truth.index % 15 == 4)))
    assert error(abpkit.fill(visits)[["x"]], truth, visits, ["x"]) < 0.55


def test_one_bare_column_finds_its_own_season(rng):
    truth = np.tile(rng.normal(size=11), 20) + np.arange(220) / 50
    cells = ["" if row % 17 == 9 else f"{value:.3f}" for row, value in enumerate(truth)]
    Path("in.csv").write_text("\n".join(["value", *cells]) + "\n")
    np.testing.assert_allclose(pd.read_csv(abpkit.fill("in.csv")).value, truth, atol=0.25)


def test_a_series_with_a_datetime_index_comes_back_as_one():
    series = LOG.set_index("time").temperature[:400]
    filled = abpkit.fill(series)
    pd.testing.assert_series_equal(filled.where(series.notna()), series)
    assert np.abs(filled.to_numpy() - TRUTH.temperature[:400]).max() < 5


def test_infer_fills_next_month_from_a_checkpoint():
    LOG[:960].to_parquet("old.parquet")
    LOG[960:].to_parquet("new.parquet")
    abpkit.fill("old.parquet", checkpoint="run")
    abpkit.infer("run", "new.parquet", out="filled")
    filled = pd.read_parquet("filled/new.parquet")
    assert error(filled[NUMBERS]) < 0.5 * error(LOG[NUMBERS][960:].interpolate())


def test_a_bad_time_is_named_by_its_row_and_nothing_falls_back_in_silence(abp, rng):
    text = LOG[:200].assign(time=LOG.time.astype(str))
    text.assign(time=text.time.mask(text.index == 41, "2024-04-31 17:00:00")).to_csv("bad.csv")
    refusal = abp("fill", "bad.csv")
    assert refusal.exit_code == 1
    assert "data row 42, the time (time) cannot be read: '2024-04-31 17:00:00'" in refusal.stderr
    with pytest.warns(abpkit.AbpWarning, match="data row 8, .* is empty, so it stays as it is"):
        filled = abpkit.fill(text.mask(text.index.to_series() == 7, axis=0), epochs=1)
    assert filled.isna().any(axis=1).tolist() == (text.index == 7).tolist()
    text.assign(time=rng.permutation(text.time)).to_csv("records.csv", index=False)
    said = abp("fill", "records.csv", "--epochs", 1).stderr
    assert "taken as unordered" in said
    assert "--model table" in said


def test_a_date_that_could_be_either_gets_a_warning_and_an_option():
    frame = pd.DataFrame(
        {"date": [f"0{n}/01/2020" for n in range(1, 10)], "x": np.arange(9.0) ** 2}
    )
    frame.loc[4, "x"] = np.nan
    with pytest.warns(abpkit.AbpWarning, match="--time date=%m/%d/%Y"):
        abpkit.fill(frame, model="timeseries")
    run = abpkit.train(frame, time="date=%m/%d/%Y")
    assert run.model._run.schema.timeline.step == pytest.approx(30.5 * 86400, rel=0.01)
