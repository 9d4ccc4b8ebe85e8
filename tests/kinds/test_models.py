"""Each generator, through every command, and against what is known of it."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image
from scipy.stats import multivariate_normal
from sklearn.decomposition import PCA, FactorAnalysis

import abpkit
from abpkit.kinds.objects.example import draw_scenes
from abpkit.kinds.textures.example import cobbles
from helpers import (
    MODELS,
    SMALL_OUTPUT,
    built,
    tiny,
)


@pytest.mark.parametrize("preset", ["fast", "paper"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.usefixtures("brief")
def test_every_command_works_with_gaps_and_a_checkpoint_reads_back(model, preset):
    data, options = tiny(model)
    options |= {"model": model, "preset": preset, "epochs": 2, "steps": 1}
    run = abpkit.train(data, obs="masked:p0.3", out="run", **options)
    assert abpkit.evaluate("run") == run.evaluation
    assert run.evaluation.on == "hidden values"
    assert Image.open("run/preview.png").width > 100
    assert list(Path("run/recovered").iterdir())
    kept = np.isclose(run.recovered.reshape(data.shape), data, rtol=1e-6, atol=1e-7)
    assert kept.mean() == pytest.approx(0.7, abs=0.1)

    wanted = SMALL_OUTPUT.get(model, {})
    fresh, reread = (abpkit.synthesize(m, out="made", **wanted) for m in (run.model, "run"))
    np.testing.assert_array_equal(fresh.values, reread.values)
    assert np.isfinite(fresh.values).all()
    assert all(path.exists() for path in abpkit.infer("run", data, out="new").paths + fresh.paths)
    assert abpkit.evaluate("run", data, obs="full").baseline == "PCA"


@pytest.mark.parametrize("likelihood", ["bernoulli", "categorical:3"])
@pytest.mark.parametrize("model", ["object", "texture", "dynamic", "linear", "vector"])
@pytest.mark.usefixtures("brief")
def test_discrete_data_with_gaps_stays_discrete(model, likelihood):
    data, options = tiny(model, discrete=True)
    run = abpkit.train(data, model=model, obs=f"masked:p0.3+{likelihood}", epochs=2, **options)
    samples = abpkit.synthesize(run.model, **SMALL_OUTPUT.get(model, {})).values
    assert set(np.unique(samples)) <= ({0, 1} if likelihood == "bernoulli" else {0, 0.5, 1, 2})
    assert 0 < run.evaluation.mae < 2


@pytest.mark.parametrize("likelihood", ["bernoulli", "categorical:2"])
def test_binary_cells_are_filled_far_better_than_by_their_column(likelihood, rng):
    table = rng.normal(size=(200, 1)) * rng.choice([-1, 1], 10) + rng.normal(0, 0.1, (200, 10)) > 0
    obs = f"masked:p0.3+{likelihood}"
    scores = abpkit.train(table, model="linear", latent_dim=1, obs=obs, epochs=600).evaluation
    assert scores.mae < 0.25 * scores.baseline_mae


def test_linear_is_factor_analysis(rng):
    noise = np.linspace(0.3, 1.2, 8)
    table = 5 + rng.normal(size=(500, 2)) @ rng.normal(size=(2, 8)) + rng.normal(0, noise, (500, 8))
    model = abpkit.train(table, model="linear", latent_dim=2, epochs=250).model
    reference = FactorAnalysis(2, svd_method="lapack", tol=1e-6).fit(table)
    rows = abpkit.synthesize(model, count=200_000).values
    ours = multivariate_normal(rows.mean(0), np.cov(rows.T)).logpdf(table).mean()
    assert ours == pytest.approx(reference.score(table), rel=0.003)


@pytest.mark.parametrize(("size", "channels"), [((28, 28), 1), ((45, 30), 3), ((256, 256), 3)])
def test_objects_come_in_any_size_grey_or_colour(size, channels, rng):
    pictures = draw_scenes(2, 32, rng)[..., :channels]
    model = abpkit.train(
        pictures, size=size, latent_dim=2, epochs=1, batch_size=2, preset="paper", steps=1
    ).model
    assert abpkit.synthesize(model, count=1).values.shape == (1, size[1], size[0], channels)
    fast = built("layered", (channels, *size), 2)
    assert fast(torch.zeros(1, 2)).shape == (1, channels, *size)


def test_the_network_adds_to_pca_what_nearly_linear_pictures_have_besides(rng, run):
    amounts, ramp = rng.random((240, 10)), np.linspace(0, 0.3, 16)[:, None]
    pictures = np.tensordot(amounts, rng.integers(2, size=(10, 16, 16, 3)), 1) / 10
    seen, unseen = np.split(pictures + ramp * (amounts[:, :1, None, None] - 0.5) ** 2, [200])
    model = abpkit.train(seen, size=16, latent_dim=10, epochs=30, out="linear").model
    pca = PCA(10, svd_solver="full").fit(seen.reshape(200, -1))
    theirs = pca.inverse_transform(pca.transform(unseen.reshape(40, -1))).reshape(unseen.shape)
    ours = abpkit.infer(model, unseen).recovered
    assert np.abs(ours - unseen).mean() < np.abs(theirs - unseen).mean()
    assert [abpkit.info(x)["generator"] for x in ("linear", run)] == ["shortcut", "layered"]


def test_a_texture_keeps_its_contrast_and_tiles_at_any_size(rng):
    picture = cobbles(96, rng)
    model = abpkit.train(picture, model="texture", epochs=25).model
    for tileable in (True, False):
        sample = abpkit.synthesize(model, size="203x150", tileable=tileable).values[0]
        assert sample.shape == (150, 203, 3)
        shades = (np.quantile(image, [0.05, 0.5, 0.95], axis=(0, 1)) for image in (sample, picture))
        np.testing.assert_allclose(*shades, atol=0.01)
        for axis in (0, 1):
            inside = np.abs(np.diff(sample, axis=axis)).mean()
            assert 0.8 < inside / np.abs(np.diff(picture, axis=axis)).mean() < 1.25
            across = np.abs(sample.take(0, axis) - sample.take(-1, axis)).mean()
            assert (across < 1.4 * inside) == tileable


def test_a_sound_keeps_its_rate_channels_and_pitch_and_has_the_exact_length(rng):
    seconds = np.arange(24000)[:, None] / 48000
    tones = 0.3 * np.sin(2 * np.pi * seconds * [440, 1500]) + rng.normal(0, 0.01, (24000, 2))
    soundfile.write("tones.flac", tones, 48000)
    model = abpkit.train("tones.flac", model="sound", epochs=20).model
    for tileable in (False, True):
        abpkit.synthesize(model, seconds=1.237, tileable=tileable, out="more.wav")
        sound, rate = soundfile.read("more.wav")
        assert (sound.shape, rate) == ((59376, 2), 48000)
        peaks = np.abs(np.fft.rfft(sound, axis=0)).argmax(0) / 1.237
        np.testing.assert_allclose(peaks, [440, 1500], rtol=0.03)


def test_the_papers_samples_are_as_varied_as_its_data_and_independent_of_their_batch(scenes):
    options = {"preset": "paper", "size": 8, "latent_dim": 2, "epochs": 15, "steps": 2}
    run = abpkit.train(scenes[:8], **options)
    many, few = (abpkit.synthesize(run.model, count=count).values for count in (32, 8))
    assert many.std(0).mean() > 0.7 * run.recovered.std(0).mean()
    np.testing.assert_allclose(many[:8], few, atol=1e-5)
