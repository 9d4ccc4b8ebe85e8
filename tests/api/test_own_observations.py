"""Sensors, likelihoods and priors as objects and as functions."""

import signal

import numpy as np
import pytest
import torch
from torch.nn import functional

import abpkit
from abpkit.kinds.objects.example import draw_scenes
from abpkit.learning.stage import Stage
from abpkit.plugin import GaussianLikelihood, Sensor
from helpers import TINY, assert_same_tensors, core, seeded
from own_parts import Poisson, Rolled, Scaled, Shifted, rolled

GREY = draw_scenes(120, 16, np.random.default_rng(0)).mean(-1, keepdims=True) / 255
SIGNALS = torch.from_numpy(GREY).float().movedim(-1, 1)
FLAT_ERROR = np.abs(GREY - GREY.mean(0)).mean()
OPTIONS = {"shape": (1, 16, 16), "latent_dim": 10, "epochs": 36}
LOW = torch.fft.fftfreq(16).abs() < 0.15
SAMPLED = (torch.rand(16, 16, generator=seeded()) < 0.25) | (LOW[:, None] & LOW)
MATRIX = 1000 * torch.randn(256, 100, generator=seeded(), dtype=torch.float64)
FUNCTIONS = {
    "complex": lambda signals: torch.fft.fft2(signals)[..., SAMPLED],
    "large and double": lambda signals: signals.flatten(1) @ MATRIX,
    "nonlinear": lambda signals: (2 * functional.avg_pool2d(signals, (1, 2))).exp(),
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_plain_function_is_a_sensor_for_old_and_new_readings(kind):
    sense = FUNCTIONS[kind]
    readings = sense(SIGNALS.double()).numpy()
    run = abpkit.train(readings[:100], obs=sense, out="run", **OPTIONS)
    new = abpkit.infer("run", readings[100:], obs=sense)
    for result, truth in ((run, GREY[:100]), (new, GREY[100:])):
        assert np.abs(result.recovered - truth).mean() < 0.55 * FLAT_ERROR
    np.testing.assert_array_equal(abpkit.infer(run.model, readings[100:]).latents, new.latents)
    with pytest.raises(abpkit.AbpError, match=r"obs=<<lambda>>.*give that again"):
        abpkit.load("run")


@pytest.mark.parametrize(("scale", "channels"), [(4000, 1), (3, 2)])
def test_a_function_sees_signals_in_their_own_units_and_with_any_channels(scale, channels):
    truth = scale * (np.concatenate([GREY, 1 - GREY], -1)[:40, ..., :channels] - 0.6)
    options = OPTIONS | {"shape": (channels, 16, 16), "epochs": 6, "out": "run"}

    def sense(signals):
        return functional.avg_pool2d(signals, (1, 2))

    readings = sense(torch.from_numpy(truth).movedim(-1, 1))
    run = abpkit.train(readings, obs=sense, **options)
    for result in (run, abpkit.infer("run", readings, obs=sense)):
        assert np.abs(result.recovered - truth).mean() < 0.35 * scale * FLAT_ERROR
    if channels == 2:
        np.testing.assert_array_equal(np.load("run/recovered/pictures.npy"), run.recovered)


def test_a_clipping_sensor_must_beat_its_own_readings():
    class Clipping(Sensor):
        simulates = True

        def forward(self, signals):
            return signals.clamp(0.35, 0.65)

    scores = abpkit.train(GREY[:30], obs=Clipping(), size=16, latent_dim=4, epochs=5).evaluation
    as_read = np.abs(GREY.clip(0.35, 0.65) - GREY)[:30].mean()
    assert scores.baseline_mae == pytest.approx(as_read, rel=0.02)
    assert scores.mae < 1.05 * as_read


def test_noise_in_readings_is_not_amplified():
    def blur(signals):
        return functional.avg_pool2d(signals, 3, 1, 1, count_include_pad=False)

    readings = blur(SIGNALS) + 0.03 * torch.randn(SIGNALS.shape)
    error = np.abs(abpkit.train(readings, obs=blur, **OPTIONS).recovered - GREY).mean()
    assert error < 0.8 * (readings - SIGNALS).abs().mean()


def test_readings_of_rows_with_gaps_give_the_rows(rng):
    rows, matrix = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 5)), torch.randn(5, 12)
    readings, lost = rows @ matrix.numpy(), rng.random((60, 12)) < 0.2
    options = {"shape": (5,), "latent_dim": 2, "epochs": 10}
    run = abpkit.train(readings + 99 * lost, mask=lost, obs=lambda x: x @ matrix, **options)
    assert np.abs(run.recovered - rows).mean() < 0.05 * rows.std()


def test_each_example_keeps_its_own_sensor_through_shuffling_and_augmentation():
    shifts = torch.randint(16, (120,))
    readings = rolled(SIGNALS, shifts)
    run = abpkit.train(readings[:100], obs=rolled, acquisition=shifts[:100], **OPTIONS)
    assert run.model._run.settings.copies > 2
    new = abpkit.infer(run.model, readings[100:], acquisition=shifts[100:], samples=2)
    for result, truth in ((run, GREY[:100]), (new, GREY[100:])):
        assert np.abs(run.model.decode(result.latents) - truth).mean() < 0.6 * FLAT_ERROR
        assert np.abs(result.recovered - truth).mean() < 0.3 * FLAT_ERROR
    with pytest.raises(abpkit.AbpError, match="acquisition=: the model was trained with one"):
        abpkit.infer(run.model, readings)


def test_a_run_with_a_sensor_for_each_example_resumes_bit_for_bit(scenes, monkeypatch):
    options, step = TINY | {"latent_dim": 10, "epochs": 24}, Stage.step
    abpkit.train(scenes, obs=Rolled(), prior=Scaled(), out="whole", **options)

    def interrupted(trainer, visit):
        if visit.step == 6:
            signal.raise_signal(signal.SIGINT)
        return step(trainer, visit)

    monkeypatch.setattr(Stage, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        abpkit.train(scenes, obs=Rolled(), prior=Scaled(), out="broken", **options)
    abpkit.train(scenes, obs=Rolled(), prior=Scaled(), out="broken", resume=True)
    assert_same_tensors("whole", "broken")


PLACES = torch.rand(120, 1, 1, 1, generator=seeded())
MISTAKES = [
    ({"obs": lambda x: x * PLACES[: len(x)]}, "place in the batch.*acquisition="),
    ({"obs": lambda x: x * PLACES}, "acquisition="),
    ({"obs": lambda x: x + torch.randn_like(x)}, "random"),
    ({"obs": lambda x: x.detach()}, "not differentiable"),
    ({"obs": lambda x: x.detach().numpy()}, "ndarray"),
    ({"obs": torch.fft.fft2}, "16×16 complex values.*DATA has 16×16 real"),
    ({"obs": lambda x: x, "shape": None}, "shape="),
    ({"obs": lambda x: x, "shape": (16, 16, 1)}, "out of range"),
    ({"obs": rolled}, "acquisition="),
    ({"obs": rolled, "acquisition": [1, 2]}, "2 rows for 120 examples"),
    ({"obs": "full"}, "holds the signals themselves"),
]


@pytest.mark.parametrize(("options", "cause"), MISTAKES)
def test_a_sensor_that_cannot_work_is_refused_with_the_cause(options, cause):
    with pytest.raises(abpkit.AbpError, match=cause):
        abpkit.train(SIGNALS, **OPTIONS | options)


def test_a_sensor_for_grey_pictures_never_sees_colour(folder):
    class Grey(Sensor):
        simulates = True

        def forward(self, signals):
            assert signals.shape[1] == 1
            return signals[..., ::2]

    assert (
        abpkit.train(GREY[:9], obs=Grey(), **TINY | {"epochs": 1}).evaluation.on == "whole signals"
    )


@pytest.mark.parametrize(
    ("likelihood", "noise"),
    [
        (GaussianLikelihood(sigma=0.15, simulates=True), 0.15),
        (Poisson(20, simulates=True), (GREY.mean() / 20 + 0.5 / 400 + 0.025**2) ** 0.5),
    ],
    ids=["gaussian", "poisson"],
)
def test_simulated_noise_has_its_stated_size_and_is_lessened(likelihood, noise):
    scores = abpkit.train(GREY, obs=likelihood, size=16, latent_dim=8, epochs=60).evaluation
    assert (scores.on, scores.baseline) == ("whole signals", "the noisy data")
    assert 10 ** (-scores.baseline_psnr / 20) == pytest.approx(noise, rel=0.03)
    assert scores.mae < 0.8 * scores.baseline_mae


def test_a_prior_learns_by_gradient_where_the_latents_lie(rng):
    fixed = torch.nn.Linear(2, 6).requires_grad_(False)
    fixed.weight.normal_()
    fixed.bias.zero_()
    fixed.idle = torch.nn.Parameter(torch.zeros(()))  # Else there would be nothing to train.
    table, prior = fixed(torch.tensor([1.0, -0.5]) + torch.randn(400, 2)).numpy(), Shifted()
    options = {"model": "vector", "latent_dim": 2, "epochs": 250, "sampler": "joint", "sigma": 0.2}
    run = abpkit.train(table, generator=fixed, prior=prior, out="run", **options)
    np.testing.assert_allclose(prior.mean.detach(), [1, -0.5], atol=0.15)
    again = abpkit.load("run", generator=fixed, prior=Shifted())
    assert core(again).prior.mean.equal(prior.mean)
    rows = abpkit.synthesize(run.model, count=4000).values
    np.testing.assert_allclose(rows.mean(0), table.mean(0), atol=0.2)
