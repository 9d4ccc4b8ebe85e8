"""Cells that hold an angle, or only a limit of detection."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import abpkit
from abpkit.columns.column_types import describe_column
from abpkit.core.mixture.inference import Bounds, IncompleteRows, condition_on_observed
from abpkit.core.mixture.model import GaussianMixture


@pytest.mark.parametrize(
    ("name", "low", "high", "is_angle"),
    [
        ("WindDir", 0, 360, True),
        ("heading_rad", -np.pi, np.pi, True),
        ("wd", -180, 180, True),
        ("wind_direction", 20, 90, False),
        ("oven_deg", 0, 360, False),
        ("angle", 0, 900, False),
    ],
)
def test_an_angle_is_told_by_its_name_and_its_range(name, low, high, is_angle):
    column = describe_column(name, pd.Series(np.linspace(low, high, 97)), None)
    assert (column.kind == "angle") == is_angle


@pytest.mark.parametrize(("turn", "low"), [(360, 0), (2 * np.pi, -np.pi)])
@pytest.mark.parametrize("model", ["table", "timeseries"])
def test_a_fill_near_the_seam_is_near_the_truth(turn, low, model, rng):
    swing = np.sin(np.arange(240) / 9)
    truth = (turn * (swing / 8 + rng.normal(0, 0.005, 240))) % turn + low
    gaps = rng.random(240) < 0.2
    frame = pd.DataFrame({"swing": swing, "v": np.where(gaps, np.nan, truth)})
    run = abpkit.train(frame, model=model, types={"v": "angle"}, epochs=2)
    result = abpkit.infer(run.model, frame, samples=4)
    for values in (result.recovered, *result.completions):
        assert ((values[:, 1] >= low) & (values[:, 1] <= low + turn)).all()
        assert np.abs((values[:, 1] - truth + turn / 2) % turn - turn / 2).max() < turn / 12
    assert 0 < result.spread[gaps, 1].mean() < turn / 25


def test_a_bound_gives_the_moments_of_a_truncated_normal():
    covariance = torch.tensor([[[1.0, 0.8], [0.8, 1.0]]])
    mixture = GaussianMixture(torch.ones(1), torch.tensor([[0.3, 0.0]]), covariance)
    bounds = Bounds(torch.tensor([[-0.5, 0.0]]), torch.tensor([[-1.0, 0.0]]))
    rows = IncompleteRows.of(torch.zeros(1, 2), torch.zeros(1, 2, dtype=torch.bool), bounds)
    posterior = condition_on_observed(mixture, rows)
    below = stats.truncnorm(-np.inf, -0.8, loc=0.3)
    np.testing.assert_allclose(posterior.mean[0], [below.mean(), 0.8 * (below.mean() - 0.3)], 1e-5)
    variances = [below.var(), 0.36 + 0.64 * below.var()]
    np.testing.assert_allclose(posterior.variances[0, 0], variances, 1e-4)
    assert float(posterior.energies) == pytest.approx(-stats.norm.logcdf(-0.8), abs=1e-5)


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ",")])
def test_limits_stay_as_typed_and_count_as_what_they_say(abp, rng, delimiter, mark):
    level = rng.normal(size=300)
    truth = np.exp(level + rng.normal(0, 0.1, 300)).round(2)
    cells = np.select([truth < 0.5, truth > 4], ["<0.5", "> 4"], truth.astype(str))
    cells[:30] = ["", "NA"] * 15
    others = level.round(2).astype(str)
    others[30:90] = ""
    lines = [f"{x}{delimiter}{y}".replace(".", mark) for x, y in zip(cells, others, strict=True)]
    Path("in.csv").write_text("\n".join([f"lead{delimiter}level", *lines]))
    said = abp("fill", "in.csv", "--model", "table").stderr
    assert ("censored" in said, "Warning" in said) == (True, False)
    filled = pd.read_csv("in-filled.csv", sep=delimiter, dtype=str).replace(",", ".", regex=True)
    assert filled.lead[30:].tolist() == cells[30:].tolist()
    errors = np.log(filled.lead[:30].astype(float) / truth[:30].clip(0.25, 5))
    assert errors.abs().mean() < 0.2
    beside = filled.level[30:90].astype(float)[cells[30:90] == "<0.5"]
    assert beside.mean() == pytest.approx(level[truth < 0.5].mean(), abs=0.15)


def test_a_few_numbers_and_a_limit_are_classes():
    assert (
        describe_column("children", pd.Series(["0", "1", "2", ">2"] * 9), None).kind == "category"
    )
