"""A table's own rules: which are found, and that every fill and every draw obeys them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abpkit
from abpkit.columns.column_types import describe_column
from abpkit.columns.frames import columns_of
from abpkit.columns.rules import find_rules


def shop(rng, count=240):
    """Rows with a rule of every sort."""
    parts = rng.poisson(rng.gamma(3, 5, (count, 1)) * [3, 1, 0.1])
    frame = pd.DataFrame(parts, columns=["a", "b", "c"]).eval("total = a + b + c")
    frame["kg"] = rng.normal(75, 12, count).round(1)
    frame["cm"] = rng.normal(172, 9, count).round(1)
    frame["bmi"] = (frame.kg / (frame.cm / 100) ** 2).round(2)
    frame[["n", "m", "s"]] = np.eye(3, dtype=int)[rng.choice(3, count, p=[0.5, 0.3, 0.2])]
    frame["code"] = rng.choice([11, 24, 35, 47, 58, 60], count)
    frame["name"] = "town " + frame.code.astype(str)
    frame["start"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(10**6, size=count), "min")
    frame["end"] = frame.start + pd.to_timedelta(rng.integers(3, 90, count), "min")
    return frame


def assert_obeyed(frame):
    assert frame.notna().all().all()
    assert (frame.total == frame.a + frame.b + frame.c).all()
    assert (frame[["a", "b", "c"]] >= 0).all().all()
    np.testing.assert_allclose(frame.bmi, frame.kg / (frame.cm / 100) ** 2, rtol=2.5e-3)
    assert (frame[["n", "m", "s"]].sum(axis=1) == 1).all()
    assert (frame.name == "town " + frame.code.astype(int).astype(str)).all()
    assert (frame.start < frame.end).all()


def spelled_rules(frame):
    columns = [describe_column(str(name), cells, None) for name, cells in frame.items()]
    rules, columns = find_rules(columns_of(frame), columns, ())
    return rules.spelled(columns)


@pytest.fixture(scope="module")
def trained():
    rng = np.random.default_rng(0)
    truth = shop(rng)
    frame = truth.mask(rng.random(truth.shape) < 0.2)
    return truth, frame, abpkit.train(frame, model="table", epochs=2)


def test_each_rule_is_found_and_said_in_a_line(trained):
    assert spelled_rules(trained[1]) == [
        "total = a + b + c",
        "kg = 0.0001 × cm^2 × bmi",
        "exactly one of n, m, s is 1",
        "code determines name",
        "name determines code",
        "start < end",
    ]


def test_fills_draws_and_new_rows_obey_them(trained):
    _, frame, run = trained
    drawn = abpkit.infer(run.model, frame, samples=3).completions
    for table in (run.recovered, *drawn):
        assert_obeyed(table)
        pd.testing.assert_frame_equal(table.mask(frame.isna()), frame)
    assert_obeyed(abpkit.synthesize(run.model, count=200).table)
    held = abpkit.synthesize(run.model, count=50, given={"total": 40, "cm": 180}).table
    assert_obeyed(held)
    assert (set(held.total), set(held.cm)) == ({40}, {180})


def test_a_cell_that_they_determine_is_exact_and_has_no_spread(trained):
    truth, frame, run = trained
    result = abpkit.infer(run.model, frame, samples=4)
    for names in (["a", "b", "c", "total"], ["code", "name"]):
        rows = frame[names].isna().sum(axis=1) == 1
        assert (result.recovered[names][rows] == truth[names][rows]).all().all()
        assert (result.spread[names][rows] == 0).all().all()


def test_an_end_is_as_near_to_its_start_as_a_trip_is_long(trained):
    truth, frame, run = trained
    rows = frame.end.isna() & frame.start.notna()
    assert (run.recovered.end - truth.end)[rows].abs().max() < pd.Timedelta(90, "min")


def test_an_observed_cell_that_breaks_a_rule_is_kept(trained):
    truth, _, run = trained
    frame = truth[:3].assign(total=[1, 2, 3], name="town 11", code=24, kg=np.nan)
    filled = abpkit.infer(run.model, frame).recovered
    pd.testing.assert_frame_equal(filled.drop(columns="kg"), frame.drop(columns="kg"))


def test_they_can_be_turned_off(abp, trained):
    trained[1].iloc[:, :4].to_csv("in.csv", index=False)
    assert "total = a + b + c" in abp("fill", "in.csv", "--epochs", 1).stderr
    assert "total =" not in abp("fill", "in.csv", "--epochs", 1, "--no-rules", "--overwrite").stderr
    filled = pd.read_csv("in-filled.csv")
    assert (filled.total != filled.a + filled.b + filled.c).any()


def test_a_log_obeys_them_too(rng):
    flows = (50 + rng.normal(size=(300, 3)).cumsum(0) / 2).round(1)
    frame = pd.DataFrame(flows, pd.date_range("2024", periods=300, freq="h"), ["x", "y", "z"])
    frame["net"] = (frame.x + frame.y - frame.z).round(1)
    frame = frame.mask(rng.random(frame.shape) < 0.25)
    run = abpkit.train(frame, model="timeseries", epochs=2)
    for values in (run.recovered, *abpkit.infer(run.model, frame, samples=2).completions):
        np.testing.assert_allclose(values @ [1, 1, -1, -1], 0, atol=1e-6)


def test_an_identifier_is_looked_up_by_its_code(rng):
    codes = rng.integers(150, size=900)
    truth = pd.DataFrame({"code": [f"P{x}" for x in codes], "label": [f"item{x}" for x in codes]})
    frame = truth.assign(x=rng.normal(size=900), label=truth.label.mask(rng.random(900) < 0.1))
    frame.loc[0, "x"] = np.nan
    is_shown = frame.groupby("code").label.transform("count") > 0
    assert (abpkit.fill(frame, epochs=1).label == truth.label)[is_shown].all()


def test_rules_hold_within_rounding_and_with_any_coefficients(rng):
    shares = 100 * rng.dirichlet([4, 3, 2], 200)
    frame = pd.DataFrame(shares.round(1), columns=["sand", "silt", "clay"])
    celsius = rng.normal(10, 8, 200)
    frame = frame.assign(f=(1.8 * celsius + 32).round(1), c=celsius.round(1))
    assert sorted(spelled_rules(frame)) == ["f = 1.8 × c + 32", "sand + silt + clay = 100"]


def test_a_sum_is_found_among_many_columns_where_no_row_is_whole(rng):
    frame = pd.DataFrame(rng.normal(size=(400, 60))).round(2).add_prefix("c")
    frame["c59"] = frame.c3 + frame.c20 + frame.c41
    (rule,) = spelled_rules(frame.mask(rng.random(frame.shape) < 0.15))
    assert set(rule.split()) == {"c59", "=", "c3", "+", "c20", "c41"}


def test_one_row_that_breaks_a_rule_is_enough(rng):
    frame = shop(rng)[["a", "b", "c", "total"]]
    frame.loc[200, "total"] += 9
    assert not any("=" in rule for rule in spelled_rules(frame))


@settings(max_examples=40)
@given(st.sampled_from([20, 40, 300, 2000]), st.integers(0, 10**6))
def test_independent_columns_have_no_rules(count, seed):
    rng = np.random.default_rng(seed)
    columns = [
        *(rng.random((5, count)) < rng.uniform(0.05, 0.5, (5, 1))).astype(int),
        *rng.poisson(rng.lognormal(0, 1.5, (4, 1)), (4, count)),
        *rng.normal(rng.normal(0, 3, (4, 1)), 1, (4, count)).round(1),
        *rng.choice(list("abcde"), (2, count)),
    ]
    frame = pd.DataFrame({f"c{n}": cells for n, cells in enumerate(columns)})
    assert spelled_rules(frame.mask(rng.random(frame.shape) < 0.1)) == []
