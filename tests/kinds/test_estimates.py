"""The parts of a recovery, each against a known answer, and how sure and how good it says it is."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

import abpkit
from abpkit.data.measurements import Measurements
from abpkit.kinds.objects.example import draw_scenes
from abpkit.learning.back_propagation import BackPropagation
from abpkit.signals.processes import PictureProcess
from helpers import (
    TINY,
    core,
)


def test_steering_carries_an_edge_across_gaps():
    down, across = torch.meshgrid(torch.arange(32), torch.arange(32), indexing="ij")
    picture = (down > 0.6 * across + 5).float().expand(8, 1, -1, -1)
    known = Measurements.without(picture, torch.rand(picture.shape) < 0.7)
    fills = [PictureProcess().inpaint(known, 0 * picture + 0.5, 12, flag) for flag in (True, False)]
    steered, plain = ((fill - picture).abs().mean() for fill in fills)
    assert steered < 0.92 * plain
    assert fills[0][known.mask].equal(picture[known.mask])


@pytest.mark.parametrize("count", [300, 600])  # For either solver.
def test_low_rank_completes_pictures_that_are_of_low_rank(count):
    pictures = 0.5 + 0.05 * (torch.randn(count, 3) @ torch.randn(3, 144)).view(-1, 1, 12, 12)
    known = Measurements.without(pictures.clamp(0, 1), torch.rand(pictures.shape) < 0.5)
    run = abpkit.train(known.values[:, 0], mask=~known.mask[:, 0], size=12, latent_dim=2, epochs=1)
    assert (run.model._method.low_rank(known) - pictures)[~known.mask].std() < 0.3 * pictures.std()


@pytest.fixture(scope="module")
def damaged():
    """Pictures, where they are hidden, them with NaN there, and a run on the first 300 of those."""
    rng = np.random.default_rng(0)
    pictures, hidden = draw_scenes(360, 16, rng) / np.float32(255), rng.random((360, 8, 8)) < 0.5
    hidden = hidden.repeat(2, 1).repeat(2, 2)
    data = np.where(hidden[..., None], np.nan, pictures)
    run = abpkit.train(data[:300], obs="masked:nan", size=16, latent_dim=12, epochs=60)
    return pictures, hidden, data, run


def test_completions_keep_what_is_observed_and_their_spread_covers_the_truth(damaged):
    pictures, hidden, data, run = (*(part[300:] for part in damaged[:3]), damaged[3])
    result = abpkit.infer(run.model, data, samples=20, out="new")
    completions = np.stack(result.completions)
    assert (completions[:, ~hidden] == pictures[~hidden]).all()
    assert not result.spread[~hidden].any()
    distance = np.sqrt(np.square(completions - result.recovered).mean(0))
    np.testing.assert_allclose(result.spread, distance, atol=1e-5)
    errors, spread = np.abs(result.recovered - pictures)[hidden], result.spread[hidden]
    assert 0.85 < (errors <= 1.645 * spread).mean() < 0.95
    assert (
        errors[spread > np.median(spread)].mean() > 1.5 * errors[spread < np.median(spread)].mean()
    )
    assert all(path.exists() for path in result.paths)
    assert len(list(Path("new/samples").glob("*/07.png"))) == 20
    assert Image.open("new/spread/07.png").size == (16, 16)


def test_held_back_values_tell_about_the_true_error_without_originals(damaged):
    pictures, hidden, data, run = damaged
    true_error = np.abs(run.recovered - pictures[:300])[hidden[:300]].mean()
    for scores in (run.evaluation, abpkit.evaluate(run.model, data[300:])):
        assert scores.on == "held-back values"
        assert scores.mae == pytest.approx(true_error, rel=0.35)
        assert scores.beats_baseline
    assert abpkit.evaluate(run.model, data[:300]) == run.evaluation


def test_held_back_values_never_reach_the_weights(damaged, monkeypatch):
    data, shown, start = damaged[2][:40], [], BackPropagation.__init__

    def spy(trainer, chains, *others):
        shown.append(chains.measurements[:].observed.movedim(1, -1).numpy())
        start(trainer, chains, *others)

    monkeypatch.setattr(BackPropagation, "__init__", spy)
    first = abpkit.train(data, obs="masked:nan", **TINY)
    held = ~shown[0] & ~np.isnan(data)
    assert held.sum() / (~np.isnan(data)).sum() == pytest.approx(0.04, abs=0.02)
    second = abpkit.train(np.where(held, 1 - data, data), obs="masked:nan", **TINY)
    assert_close(
        *(core(run.model).generator.state_dict() for run in (first, second)), atol=0, rtol=0
    )
    assert second.evaluation.mae > 2 * first.evaluation.mae
