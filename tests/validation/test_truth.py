"""What a fill says of itself is true, even where there is nothing to learn."""

import numpy as np
import pandas as pd
import pytest
import torch

import abpkit
from abpkit.validation.lead import lead_interval

PICTURES = {"latent_dim": 8, "epochs": 60}
# Each has the shape of its data and its options. They train for long enough to learn it by heart.
UNPREDICTABLE = {
    "object": ((12, 16, 16), PICTURES | {"size": 16}),
    "large objects": ((4, 96, 96), PICTURES | {"size": 8}),
    "texture": ((48, 48), {"epochs": 20}),
    "sound": ((6000,), {"epochs": 20, "sample_rate": 8000}),
    "dynamic": ((12, 16, 16), PICTURES | {"size": 16}),
    "linear": ((300, 12), {"epochs": 30}),
    "vector": ((300, 12), {"epochs": 30}),
    "table": ((300, 12), {}),
    "timeseries": ((600, 6), {}),
    "grid": ((12, 24, 24), {}),
    "scan": ((2, 48, 48), {"epochs": 4, "obs": "masked:nan+noisy"}),
}


@pytest.mark.filterwarnings("ignore::abpkit.AbpWarning")
@pytest.mark.parametrize("case", UNPREDICTABLE)
def test_no_kind_does_better_on_its_withheld_values_than_a_guess_can(case, rng):
    shape, options = UNPREDICTABLE[case]
    noise = rng.random(shape, np.float32)
    noise[rng.random(shape) < 0.2] = np.nan
    model = "object" if case == "large objects" else case
    scores = abpkit.train(noise, model=model, **options).evaluation
    is_standardised = model in ("linear", "vector", "table", "timeseries")
    least_error = 0.25 * 12**0.5 if is_standardised else 0.25  # That of the median.
    assert scores.on == "held-back values"
    assert scores.mae > 0.85 * least_error


@pytest.mark.parametrize("model", ["table", "timeseries"])
def test_noise_and_random_walks_are_too_close_to_tell(model, rng):
    claims = 0
    for seed in range(8):
        steps = rng.normal(size=(40 * (seed + 1), 3))
        frame = pd.DataFrame(steps.cumsum(0) if model == "timeseries" else steps)
        frame = frame.mask(rng.random(frame.shape) < 0.2)
        _, scores = abpkit.fill(frame, model=model, seed=seed, return_evaluation=True)
        claims += scores.beats_baseline
    assert claims <= 1


@pytest.mark.parametrize("n_gaps", [8, 100])
def test_the_interval_on_a_lead_covers_the_true_one(n_gaps, rng):
    errors = torch.from_numpy(rng.exponential([0.8, 1.0], (200, n_gaps, 2)))
    covered = [low <= 0.2 <= high for low, high in map(lead_interval, errors)]
    assert 0.9 <= np.mean(covered) < 1


def test_each_column_has_evidence_in_its_own_units(rng):
    cause = rng.normal(size=2000)
    truth = pd.DataFrame({"whole": cause})
    truth["grams"] = 1000 * (cause + rng.normal(size=2000))
    truth["tonnes"] = 0.001 * (cause + rng.normal(size=2000))
    holed = truth.mask(rng.random(truth.shape) < [0, 0.2, 0.2])
    filled, scores = abpkit.fill(holed, return_evaluation=True)
    assert [column.name for column in scores.columns] == ["grams", "tonnes"]
    for column in scores.columns:
        errors = (filled - truth)[column.name][holed[column.name].isna()]
        assert (column.gaps, column.tested) == (len(errors), True)
        assert column.mae == pytest.approx(errors.abs().mean(), rel=0.25)


def test_a_sparsely_sampled_column_has_intervals_that_cover_though_it_is_untested(rng):
    walks = pd.DataFrame(rng.normal(size=(1800, 2))).ewm(alpha=0.2).mean().add_prefix("x")
    truth = walks.set_index(pd.date_range("2031", periods=1800, freq="h"))
    is_gap = np.arange(1800) % 6 > 0
    holed = truth.assign(x0=truth.x0.mask(is_gap))
    filled, scores = abpkit.fill(holed, intervals=90, return_evaluation=True)
    assert 0.8 < truth.x0.between(filled.x0_low, filled.x0_high)[is_gap].mean() < 0.98
    assert not scores.columns[0].tested
