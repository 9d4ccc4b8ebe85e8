"""A fill does no harm: what is no gap stays blank, and what is no reading is not learned from."""

import numpy as np
import pandas as pd
import pytest
import xarray

import abpkit
from abpkit.plan.faults import stuck_readings, wild_readings
from abpkit.plan.wild import wild_values
from abpkit.sklearn import ABPImputer

COUNT = 400


@pytest.fixture
def people(rng):
    age = rng.integers(18, 80, COUNT).astype(float)
    height = (170 + 8 * rng.normal(size=COUNT)).round(1)
    return pd.DataFrame({"age": age, "height": height}).mask(rng.random((COUNT, 2)) < 0.1)


@pytest.fixture
def drivers(people, rng):
    drives = rng.random(COUNT) < 0.4
    distance = np.where(drives, rng.gamma(5, 2000, COUNT).round(), np.nan)
    return people.assign(drives=np.where(drives, "yes", "no"), distance=distance)


@pytest.fixture
def log(rng):
    level = 12 + 3 * np.sin(np.arange(COUNT) / 15) + rng.normal(0, 0.1, COUNT)
    return pd.Series(level.round(3), pd.date_range("2031-01-01", periods=COUNT, freq="h"))


@pytest.mark.parametrize("mark", ["x", "✓", 1.0, True])
def test_a_box_that_is_not_ticked_stays_so(people, rng, mark):
    is_ticked = rng.random(COUNT) < 0.3
    people["has_a_dog"] = pd.Series(mark, people.index).where(is_ticked)
    filled = abpkit.fill(people)
    assert filled.has_a_dog.notna().tolist() == is_ticked.tolist()
    assert filled.age.notna().all()


def test_a_skipped_question_stays_blank_and_an_answer_tells_of_its_gate(drivers):
    truth = drivers.copy()
    first, *others = drivers.index[drivers.drives == "yes"][:9]
    drivers.loc[first, "distance"] = np.nan
    drivers.loc[others, "drives"] = None
    filled = abpkit.fill(drivers)
    assert filled.distance.notna().tolist() == truth.distance.notna().tolist()
    assert filled.drives.tolist() == truth.drives.tolist()


def test_the_imputer_gives_zero_where_a_column_does_not_apply(drivers):
    drivers["has_a_dog"] = np.where(np.arange(COUNT) % 3, np.nan, 1)
    filled = ABPImputer(random_state=0).fit_transform(drivers)
    assert filled.has_a_dog.tolist() == drivers.has_a_dog.fillna(0).tolist()
    assert filled.distance.tolist() == drivers.distance.fillna(0).tolist()


@pytest.mark.parametrize("share", [0.05, 0.3, 0.6])
def test_blanks_at_random_are_all_gaps(people, rng, share):
    words = {f"w{n}": rng.choice(list("abcdefgh")[:n], COUNT) for n in range(2, 9)}
    frame = people.assign(country="Peru", **words)
    plans = abpkit.inspect(frame.mask(rng.random(frame.shape) < share))["columns"]
    assert [plan["name"] for plan in plans if plan["inapplicable"]] == []


@pytest.mark.parametrize("words", [("-", "+", "++"), ("NA", "EU", "AS"), ("None", "Nuts", "Egg")])
def test_a_word_among_words_is_no_gap_unless_the_user_says_so(people, rng, words):
    people.assign(word=rng.choice(words, COUNT)).to_csv("in.csv", index=False)

    def words_of(path):
        return pd.read_csv(path, keep_default_na=False).word.tolist()

    assert words_of(abpkit.fill("in.csv")) == words_of("in.csv")
    assert words[0] not in words_of(abpkit.fill("in.csv", missing=words[0], overwrite=True))


def test_numbers_that_name_things_are_never_averaged(people, rng):
    postcodes = rng.integers(10_000, 99_999, 9)
    named = {"zip": rng.choice(postcodes, COUNT), "phone": rng.integers(2e9, 9e9, COUNT)}
    frame = people.assign(**named)
    frame.loc[:19, list(named)] = np.nan
    filled = abpkit.fill(frame)
    assert filled.zip.dropna().isin(postcodes).all()
    assert filled.phone[:20].isna().all()


@pytest.mark.parametrize("typo", [17020.0, -3.4028235e38, -1.7e308])
def test_a_wild_cell_stays_and_is_named_and_spoils_no_fill(people, typo):
    people.loc[7, "height"] = typo
    with pytest.warns(abpkit.AbpWarning, match="'height' holds .* in data row 8, far from"):
        filled = abpkit.fill(people)
    assert filled.height[7] == typo
    assert filled.height[people.height.isna()].between(160, 180).all()


@pytest.mark.parametrize(("rows", "fault"), [([99], 640.0), (list(range(40, 100)), 14.5)])
def test_a_gap_is_not_interpolated_from_a_spike_or_a_stuck_sensor(log, rows, fault):
    holed = log.copy()
    holed.iloc[rows] = fault
    holed.iloc[100:103] = np.nan
    with pytest.warns(abpkit.AbpWarning, match="stays, and is not learned from"):
        filled = abpkit.fill(holed)
    assert (filled.iloc[rows] == fault).all()
    assert (filled - log).iloc[100:103].abs().max() < 0.6


def test_heavy_tails_floods_and_dry_spells_are_true(rng):
    fortunes = [rng.pareto(1.2, 1000) for _ in range(100)]
    assert sum(wild_values(x).any() for x in fortunes) <= 1
    river = 5 + rng.gamma(2, 0.2, 2000)
    river[900:912] += [30, 400, 900, 600, 300, 150, 80, 40, 20, 10, 5, 2]
    assert not wild_readings(river).any()
    rain = rng.gamma(0.5, 4, 2000).round(1) * (rng.random(2000) < 0.3)
    rain[500:800] = 0
    pace = np.where(np.arange(2000) // 200 == 5, 0.0005, 0.02)
    assert not stuck_readings((400 + (pace * rng.normal(size=2000)).cumsum()).round(2)).any()
    sulphur = rng.gamma(1, 15, 2000).round().clip(min=2)
    sulphur[300:450] = 2  # Its limit of detection.
    assert not stuck_readings(sulphur).any()
    assert not (wild_readings(rain) | stuck_readings(rain)).any()


def test_a_map_that_lost_its_marker_is_named_and_spoils_no_other(rng):
    times = pd.date_range("2031-01-01", periods=20)
    waves = np.sin(np.arange(20)[:, None, None] / 3 + np.arange(16) / 5) + np.zeros((12, 1))
    truth = xarray.DataArray(15 + waves, {"time": times}, ("time", "y", "x"), "sst")
    is_gap = rng.random(truth.shape) < 0.2
    holed = truth.where(~is_gap)
    holed[4] = holed[4].fillna(-9999)
    with pytest.warns(abpkit.AbpWarning, match="far from all others, in time step 5"):
        filled = abpkit.fill(holed)
    assert filled[4].equals(holed[4])
    assert abs(filled - truth).drop_isel(time=4).max() < 0.3


def test_a_series_that_may_have_ended_gets_a_warning(log):
    frame = pd.DataFrame({"goes_on": log, "ends": (2 * log).iloc[:250]})
    with pytest.warns(abpkit.AbpWarning, match=r"'ends' \(150 rows\).*--max-gap"):
        abpkit.fill(frame)
