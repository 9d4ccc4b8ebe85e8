"""The owner's say in what is filled, and the evidence in the result itself."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import abpkit

TIMES = pd.date_range("2031-03-01", periods=600, freq="h")


@pytest.fixture
def truth(rng):
    level = pd.Series(rng.normal(size=700)).ewm(alpha=0.1).mean().to_numpy()[100:]
    other = 5 + level + rng.normal(0, 0.05, 600)
    return pd.DataFrame({"time": TIMES, "a": (20 + 10 * level).round(2), "b": other.round(3)})


@pytest.fixture
def log(truth):
    holed = truth.copy()
    holed.loc[[0, 1, 50, *range(100, 110)], "a"] = np.nan
    holed.loc[[200, 201], "b"] = np.nan
    return holed


@pytest.mark.parametrize(
    ("options", "left"),
    [
        ({"max_gap": "6h"}, [10, 0]),
        ({"max_gap": 1}, [12, 2]),
        ({"extrapolate": False}, [2, 0]),
        ({"columns": "b"}, [13, 0]),
        ({"keep": "b"}, [0, 2]),
    ],
)
def test_only_the_gaps_that_are_asked_for_are_filled(log, options, left):
    assert [x["left"] for x in abpkit.inspect(log, **options)["columns"][1:]] == left
    assert abpkit.fill(log, **options)[["a", "b"]].isna().sum().tolist() == left


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", None])
def test_flags_tell_the_state_of_every_cell(log, suffix):
    log.loc[300, "a"] = 55
    options = {"flags": True, "max_gap": "6h", "ranges": {"a": (None, 50)}}
    with pytest.warns(abpkit.AbpWarning, match="holds 55 in data row 301, outside --range"):
        if suffix:
            kind = suffix[1:].replace("xlsx", "excel")
            getattr(log, f"to_{kind}")(f"in{suffix}", index=False)
            filled = getattr(pd, f"read_{kind}")(abpkit.fill(f"in{suffix}", **options))
        else:
            filled = abpkit.fill(log, **options)
    assert list(filled.columns[3:]) == ["a_filled", "a_state", "b_filled"]
    assert np.flatnonzero(filled.a_filled).tolist() == [0, 1, 50]
    states = {"observed": 586, "left": 10, "filled": 3, "suspect": 1}
    assert (filled.a_state.value_counts().to_dict(), filled.a[300]) == (states, 55)


@pytest.mark.parametrize("model", ["timeseries", "table"])
def test_intervals_hold_their_fills_and_most_true_values(truth, rng, model):
    truth["a"] += rng.normal(size=600).round(2)
    is_gap = rng.random(600) < 0.3
    holed = truth.assign(a=truth.a.mask(is_gap)).drop(columns=["time"] * (model == "table"))
    filled = abpkit.fill(holed, intervals=90, model=model)
    assert filled.a_low.notna().tolist() == is_gap.tolist()
    assert filled.a.between(filled.a_low, filled.a_high)[is_gap].all()
    assert 0.8 < truth.a.between(filled.a_low, filled.a_high)[is_gap].mean() < 0.98


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%Y%m%d%H%M", "%FT%TZ"])
@pytest.mark.parametrize("direction", [1, -1])
def test_absent_rows_are_named_and_can_be_added(abp, truth, form, direction):
    whole = truth.assign(time=truth.time.dt.strftime(form), site="Brook")[::direction]
    whole.drop(index=[7, 8, 9, 400]).to_csv("in.csv", index=False)
    said = abp("fill", "in.csv").stderr
    assert ("4 rows are absent" in said, "--add-rows" in said) == (True, True)
    assert Path("in-filled.csv").read_bytes() == Path("in.csv").read_bytes()
    assert abp("fill", "in.csv", "--add-rows", "--flags", "--overwrite").exit_code == 0
    filled = pd.read_csv("in-filled.csv", dtype={"time": str})
    assert filled[["time", "site"]].equals(whole[["time", "site"]].reset_index(drop=True))
    assert (filled.a_filled.sum(), np.abs(filled.a - whole.a.to_numpy()).max() < 3) == (4, True)


def test_absent_months_of_several_series_are_added_to_a_frame(truth):
    months = pd.date_range("1990", periods=300, freq="ME")
    index = pd.MultiIndex.from_product([["north", "south"], months], names=["site", "month"])
    whole = truth[["a", "b"]].set_index(index)
    filled = abpkit.fill(whole.drop(index[[1, 2, 350]]), add_rows=True)
    assert filled.index.equals(index)
    assert np.abs(filled - whole).max(axis=None) < 3


def test_whatever_has_nothing_to_fill_is_copied(abp, truth):
    truth.to_csv("in.csv", index=False)
    result = abp("fill", "in.csv", "--json")
    assert json.loads(result.stdout) == {"paths": ["in-filled.csv"], "evaluation": None}
    assert "nothing is missing" in result.stderr
    with pytest.warns(abpkit.AbpWarning, match="the result is a copy"):
        copy = abpkit.fill(truth)
    assert copy is not truth
    assert copy.equals(truth)


def test_a_frame_gives_its_completions_as_frames(log):
    first, second = abpkit.fill(log, samples=2)
    assert first.where(log.notna()).equals(log)
    assert (first.a != second.a).sum() > 10


def test_every_command_takes_a_config_and_the_command_line_wins(abp, log):
    log.to_csv("in.csv", index=False)
    assert abp("inspect", "in.csv", "--keep", "a", "--save", "plan.toml").exit_code == 0
    assert abp("inspect", "in.csv", "--save", "plan.toml").exit_code == 1
    with Path("plan.toml").open("a") as plan:
        plan.write('[fill]\ncheckpoint = "run"\noverwrite = true\n[info]\njson = true\n')
    for extra, left in (((), [13, 0]), (("--keep", "b"), [0, 2])):
        assert abp("fill", "in.csv", "--config", "plan.toml", *extra).exit_code == 0
        assert pd.read_csv("in-filled.csv")[["a", "b"]].isna().sum().tolist() == left
    assert json.loads(abp("info", "run", "--config", "plan.toml").stdout)["model"] == "timeseries"
    assert abp("infer", "run", "in.csv", "--config", "plan.toml").exit_code == 0
    assert pd.read_csv(abpkit.fill("in.csv", config="plan.toml")).a.isna().sum() == 13


@pytest.mark.parametrize(
    ("text", "cause"),
    [("max-gab = 3", "Did you mean 'max_gap'"), ("a,b", "is not TOML"), ('seed = "x"', "--seed")],
)
def test_a_bad_config_is_refused_by_name(abp, log, text, cause):
    log.to_csv("in.csv", index=False)
    Path("plan.toml").write_text(text)
    refusal = abp("fill", "in.csv", "--config", "plan.toml")
    assert (refusal.exit_code > 0, cause in refusal.stderr) == (True, True)
