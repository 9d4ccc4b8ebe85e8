"""Hidden values never matter, observed ones come back, and learning beats not learning."""

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from skimage.restoration import inpaint_biharmonic

import abpkit
from abpkit.data.measurements import Measurements
from abpkit.kinds.objects.example import draw_scenes
from abpkit.kinds.sounds.peers import SoundProcess
from abpkit.kinds.videos.example import waves
from helpers import (
    TINY,
    assert_same_tensors,
)


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_values_under_a_real_mask_change_nothing_even_when_resized(preset, rng):
    pictures, hidden = draw_scenes(5, 37, rng), rng.random((5, 37, 37, 1)) < 0.6
    alpha, results = np.where(hidden, 0, 255).astype(np.uint8), []
    for name, junk in (("a", 0), ("b", rng.integers(256, size=pictures.shape, dtype=np.uint8))):
        data = np.concatenate([np.where(hidden, junk, pictures), alpha], -1)
        options = TINY | {"epochs": 2, "steps": 2, "preset": preset}
        results.append(abpkit.train(data, obs="masked:alpha", out=name, **options).recovered)
    assert_same_tensors("a", "b")
    np.testing.assert_array_equal(*results)
    written = np.stack([Image.open(f"b/recovered/{index}.png") for index in range(5)])
    np.testing.assert_array_equal(written[~hidden[..., 0]], pictures[~hidden[..., 0]])


@pytest.mark.parametrize("obs", ["masked:p0.7", "masked:m6"])
def test_originals_under_a_simulated_mask_reach_only_the_scores(obs, rng):
    pictures = rng.uniform(0.2, 0.8, (6, 16, 16, 3)).astype(np.float32)
    first = abpkit.train(pictures, obs=obs, out="a", **TINY)
    hidden = (first.recovered != pictures).any(-1, keepdims=True)
    assert hidden.mean() == pytest.approx(0.7 if "p" in obs else 36 / 256, abs=0.02)
    second = abpkit.train(np.where(hidden, 0, pictures), obs=obs, out="b", **TINY)
    assert_same_tensors("a", "b")
    np.testing.assert_array_equal(first.recovered, second.recovered)

    errors = (first.recovered - pictures)[hidden[..., 0]]
    assert first.evaluation.mae == pytest.approx(np.abs(errors).mean(), rel=1e-4)
    assert first.evaluation.psnr == pytest.approx(-10 * np.log10(np.mean(errors**2)), rel=1e-4)
    assert second.evaluation.mae > 2 * first.evaluation.mae


@pytest.mark.parametrize("fit", ["crop", "stretch"])
def test_mask_files_are_matched_by_name_and_results_keep_their_size(run, tmp_path, rng, fit):
    for name in ("in", "masks"):
        (tmp_path / name).mkdir()
    pictures, masks = {}, {}
    for name, size in (("wide", (21, 40)), ("tall", (33, 18))):
        pictures[name] = rng.integers(256, size=(*size, 3), dtype=np.uint8)
        masks[name] = rng.random(size) < 0.3
        Image.fromarray(pictures[name]).save(f"in/{name}.png")
        Image.fromarray(masks[name].astype(np.uint8)).save(f"masks/{name}.bmp")
    abpkit.train("in", obs="masked:file=masks", fit=fit, out="run", **TINY)
    abpkit.infer(run, "in", obs="masked:file=masks", out="new")
    for folder in ("run/recovered", "new"):
        for name, picture in pictures.items():
            changed = (np.asarray(Image.open(f"{folder}/{name}.png")) != picture).any(-1)
            np.testing.assert_array_equal(changed, masks[name])
    with pytest.raises(abpkit.AbpError, match="never read"):
        abpkit.infer("run", "in")


@pytest.mark.parametrize("obs", ["masked:p0.8", "projected:k60"])
def test_learning_from_damaged_pictures_beats_interpolation_on_old_and_new_ones(obs, rng):
    pictures = draw_scenes(360, 16, rng)
    run = abpkit.train(pictures[:320], obs=obs, size=16, latent_dim=12, epochs=60, sigma=0.1)
    for scores in (run.evaluation, abpkit.evaluate(run.model, pictures[320:])):
        assert scores.mae < 0.97 * scores.baseline_mae


def test_real_projections_give_what_their_matrix_determines(scenes, rng):
    pictures = scenes[:, ::2, 3:13] / 255
    matrix = rng.normal(0, 0.5, (pictures[0].size + 60, pictures[0].size))
    np.save("S.npy", matrix)
    readings, obs = pictures.reshape(len(pictures), -1) @ matrix.T, "projected:matrix=S.npy"
    run = abpkit.train(readings, obs=obs, out="run", **TINY | {"size": "10x8"})
    assert np.abs(run.recovered - pictures).mean() < 0.02
    np.save("S.npy", 0 * matrix)  # The checkpoint holds the matrix, and must not read it again.
    assert np.abs(abpkit.infer("run", readings[:2]).recovered - pictures[:2]).mean() < 0.02


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_what_is_inferred_does_not_depend_on_the_batch(scenes, preset):
    table = scenes[:, 8, :, 0].astype(float)
    options = {"model": "vector", "epochs": 30} if preset == "fast" else {"size": 8, "epochs": 1}
    data = table if preset == "fast" else scenes[:4]
    model = abpkit.train(data, preset=preset, latent_dim=3, steps=1, **options).model
    together, alone = (abpkit.infer(model, part).latents for part in (data[:3], data[2:3]))
    np.testing.assert_allclose(together[2], alone[0], atol=0.02)


def test_under_full_the_result_is_f_of_the_latents_written(run, scenes):
    result = abpkit.infer(run, scenes[:3], out="new")
    pictures = result.model.decode(load_file("new/latents.safetensors")["latents"])
    np.testing.assert_allclose(pictures, result.recovered, atol=1e-5)
    assert result.evaluation.mae < result.evaluation.baseline_mae


def test_neighbouring_frames_fill_one_that_is_wholly_lost(rng):
    video = waves(80, 16, rng)
    damaged = video.copy()
    damaged[[21, 50]] = np.nan
    options = {"model": "dynamic", "obs": "masked:nan", "size": 16, "latent_dim": 8, "epochs": 50}
    runs = {prior: abpkit.train(damaged, prior=prior, **options) for prior in ("var", "gaussian")}
    errors = {
        prior: np.abs(run.model.decode(run.latents) - video)[[21, 50]].mean()
        for prior, run in runs.items()
    }
    assert errors["var"] < 0.4 * errors["gaussian"]
    # Without a prior in time the model is lost there, so the user gets the interpolation.
    assert runs["gaussian"].evaluation.baseline_used
    assert np.abs(runs["gaussian"].recovered - video)[[21, 50]].mean() < 0.4 * errors["gaussian"]


def test_kriging_a_sound_matches_the_dense_formula():
    values, seen = torch.randn(1, 1, 40), torch.rand(1, 1, 40) < 0.3
    places, known = torch.arange(40), seen.flatten()
    kernel = (-(places[:, None] - places).abs() / 5).exp()
    expected = kernel[:, known] @ torch.linalg.solve(kernel[known][:, known], values[seen])
    result = SoundProcess().inpaint(Measurements(values, seen), torch.zeros_like(values), 5)
    torch.testing.assert_close(result.flatten(), expected, atol=1e-4, rtol=0)


def test_gaps_finer_than_the_model_are_filled_as_well_as_by_biharmonic_inpainting(run, rng):
    picture, hidden = draw_scenes(1, 210, rng)[0] / np.float32(255), rng.random((210, 210)) < 0.5
    ours = abpkit.infer(run, np.where(hidden[..., None], np.nan, picture)[None], obs="masked:nan")
    simple = inpaint_biharmonic(picture * ~hidden[..., None], hidden, channel_axis=-1)
    np.testing.assert_array_equal(ours.recovered[0][~hidden], picture[~hidden])
    assert np.abs(ours.recovered[0] - picture).mean() < np.abs(simple - picture).mean()
