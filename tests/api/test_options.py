"""No option is passed over in silence, and none leaves words unfilled."""

import numpy as np
import pandas
import pytest

import abpkit
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.tables.example import parcels

TABLE = parcels(80, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("options", "generator"),
    [
        ("", "piecewise"),
        ("--generator piecewise:2", "piecewise:2"),
        ("--prior mixture", "vector"),
        ("--generator linear", "linear"),
        ("--sigma 0.2", "piecewise"),
        ("--model vector --sigma 0.2", "vector"),
        ("--model linear --prior sparse", "linear"),
    ],
)
def test_words_are_filled_whatever_the_parts(abp, options, generator):
    TABLE.to_csv("in.csv", index=False)
    line = abp("fill", "in.csv", "--epochs", 2, "--checkpoint", "run", *options.split())
    assert pandas.read_csv("in-filled.csv").notna().all().all()
    assert abpkit.info("run")["generator"] == generator
    assert ("Warning: --sigma" in line.stderr) == ("--sigma" in options)


def test_plain_numbers_keep_the_gaussian_noise_that_they_are_given():
    run = abpkit.train(TABLE[["weight", "price"]], sigma=0.2, epochs=1, out="run")
    assert abpkit.info("run")["model"] == "vector"
    assert np.isfinite(run.recovered).all()


def test_an_option_for_plain_numbers_says_that_words_stay_empty():
    TABLE.to_csv("in.csv", index=False)
    with pytest.warns(abpkit.AbpWarning, match="--preset paper: .* words stay empty"):
        abpkit.fill("in.csv", preset="paper", epochs=1, steps=1)


def test_an_option_that_changes_nothing_is_named(rng, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.kriging.UPDATES", 1)
    with pytest.warns(abpkit.AbpWarning) as said:
        changed = abpkit.fill(TABLE, epochs=1, learning_rate=0.5, sampler="hmc", detail="examples")
        abpkit.fill(under_clouds(sea(rng, (12, 16, 20)), rng), epochs=1, generator="vector")
    named = [str(warning.message).partition(":")[0] for warning in said]
    assert named == ["--detail", "--learning-rate", "--sampler", "--generator"]
    assert changed.equals(abpkit.fill(TABLE, epochs=1))


def test_a_result_is_made_as_in_any_release():
    first = None, ["a"], np.zeros((1, 2)), None, []

    def restore():
        return np.ones(3)

    for result in (
        abpkit.Result(*first, restore),
        abpkit.Result(*first, restore, [restore], restore),
        abpkit.Result(*first, np.zeros(1), restore),
        abpkit.Result(*first, scores=np.zeros(1), _restore=restore),
    ):
        assert result.recovered.tolist() == [1, 1, 1]
    result = abpkit.Result(*first, np.zeros(1), restore, [restore], restore)
    assert (result.scores.tolist(), len(result.completions), result.spread.sum()) == ([0], 1, 3)
