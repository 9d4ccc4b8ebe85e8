"""Moving textures: their prior, their generator, their loops and their grain."""

import numpy as np
import pytest
import torch

import abpkit
from abpkit.kinds.videos.loops import closed_loop
from abpkit.plugin import Layout
from abpkit.runtime.seeds import stream
from abpkit.signals.grain import Grain
from abpkit_plugins.priors.recurrent import Recurrent
from abpkit_plugins.priors.var import Var


def test_the_recurrent_prior_holds_a_switch_and_its_rhythm_where_the_linear_one_does_not():
    lamps = (torch.arange(120)[:, None] + torch.tensor([0, 3])) // 6 % 2 * 2.0 - 1
    draws = []
    for prior in (Recurrent(), Var()):
        prior.prepare(Layout((2,), ordered=True), stream(0))
        prior.fit(lamps + 0.02 * torch.randn(lamps.shape), torch.ones(2))
        draws.append(prior.sample((300, 2), stream(1)))
    half_lit = [float((x.abs() - 1).abs().mean()) for x in draws]
    assert half_lit[0] < 0.1 < 0.3 < half_lit[1]
    assert (draws[0][12:] * draws[0][:-12]).mean() > 0.9


@pytest.mark.parametrize("frames", [40, 61, 100])
def test_a_loop_joins_as_smoothly_as_it_runs(frames):
    def circling(count):
        angles = 2 * torch.pi * torch.arange(count) / 17.3
        return torch.stack([angles.cos(), angles.sin()], 1)

    loop = closed_loop(circling, frames, torch.ones(2))
    steps = (loop - loop.roll(1, 0)).norm(dim=1)
    assert len(loop) == frames
    assert steps.max() < 1.2 * steps.min()
    assert steps.mean() == pytest.approx(2 * np.pi / 17.3, rel=0.2)


def test_the_edge_of_a_swaying_thing_stays_sharp_in_samples():
    edges = 12 + 3 * np.sin(np.arange(48) / 2.3)
    frames = (np.arange(24) - edges[:, None] + 0.5).clip(0, 1)[:, None].repeat(24, 1)
    model = abpkit.train(frames, model="dynamic", size=24, latent_dim=2, epochs=40).model
    made = abpkit.synthesize(model, frames=60, tileable=True).values[0, ..., 0]
    assert ((made > 0.2) & (made < 0.8)).sum(2).mean() < 1.5  # The clip's edge is a pixel wide.
    assert made.sum(2).mean(1).std() == pytest.approx(edges.std(), rel=0.25)


@pytest.mark.parametrize(("obs", "optimiser"), [(None, "adamw"), ("masked:p0.3", "soap")])
def test_only_a_clip_with_gaps_is_trained_by_soap(obs, optimiser, brief):
    run = abpkit.train(model="dynamic", size=16, epochs=1, obs=obs)
    assert run.model._run.settings.options.optimiser == optimiser


def test_frames_get_grain_only_where_the_generator_misses_the_motion():
    generated, residual = torch.zeros(200, 1, 16, 16), 0.05 * torch.randn(200, 1, 16, 16)
    generated[..., :8] = torch.randn(200, 1, 16, 8)
    grain, added = Grain(), torch.zeros(200, 1, 16, 16)
    grain.fit_frames(generated, residual, torch.ones(residual.shape, dtype=torch.bool))
    grain.add_to(added, stream(0))
    assert not added[..., :8].any()
    assert added[..., 8:].std() == pytest.approx(0.05, rel=0.1)
