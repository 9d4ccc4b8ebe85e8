"""Instruments, noise and the local level, each against an independent answer."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage.data import brick
from skimage.transform import radon
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import abpkit
from abpkit.core.mixture.inference import noisy_costs
from abpkit.data.store import Store
from abpkit.kinds.scans.example import heads
from abpkit.kinds.scans.patch_grid import PatchGrids
from abpkit.kinds.scans.patch_prior import first_mixtures
from abpkit.plugin import Layout, Measurements
from abpkit.testing import check_observation
from abpkit_plugins.observations.fourier import Fourier
from abpkit_plugins.observations.noisy import Noisy
from abpkit_plugins.observations.radon import Radon
from helpers import seeded

SQUARES = (np.arange(32) - 16) ** 2
HEADS = heads(6, 32, np.random.default_rng(0)) * (SQUARES[:, None] + SQUARES <= 256)
BRIEF = {"latent_dim": 4}


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr("abpkit.kinds.scans.reconstruction.ROUNDS", 10)
    monkeypatch.setattr("abpkit.kinds.scans.denoising.EM_STEPS", 6)
    monkeypatch.setattr("abpkit.kinds.scans.total_variation.MOST_STEPS", 8)


def spectrum(pictures, way=np.fft.fft2):
    return np.fft.fftshift(way(np.fft.ifftshift(pictures, (-2, -1)), norm="ortho"), (-2, -1))


def undersampled(spectra, rng):
    kept = rng.random((len(spectra), *[1] * (spectra.ndim - 2), 32)) < 0.4
    kept[..., 14:19] = True
    return np.where(kept, spectra, np.nan)


def error(estimates, truth=HEADS):
    return np.sqrt(np.mean(np.abs(estimates - truth) ** 2))


@pytest.mark.parametrize(
    "spec",
    ["fourier:simulate=3", "radon:simulate=5", "noisy:0.1", "radon:simulate=4+poisson:simulate=50"],
)
def test_a_built_in_passes_the_contract_checks(spec):
    check_observation(spec, (1, 13, 13))


def test_fourier_is_numpys_transform():
    pictures = torch.randn(2, 2, 9, 12)
    expected = spectrum((pictures[:, :1] + 1j * pictures[:, 1:]).numpy())
    np.testing.assert_allclose(Fourier()(pictures), expected, atol=1e-5)


@pytest.mark.parametrize("side", [31, 32])
def test_radon_is_scikit_images_and_its_backward_pass_is_its_adjoint(side, rng):
    sensor, degrees = Radon("simulate=1"), rng.uniform(0, 360, (2, 5))
    sensor.prepare(Layout((1, side, side)), seeded())
    pictures = (torch.rand(2, 1, side, side) * sensor.circle).requires_grad_()
    sums = sensor(pictures, torch.tensor(degrees).float())
    for picture, angles, own in zip(pictures.detach(), degrees, sums.detach(), strict=True):
        np.testing.assert_allclose(own[0], radon(picture[0].numpy(), angles).T, atol=1e-3)
    (back,) = torch.autograd.grad(sums, pictures, probe := torch.rand(sums.shape))
    assert_close((back * pictures).sum(), (sums * probe).sum())


def test_noise_is_estimated_in_the_datas_units():
    likelihood = Noisy()
    likelihood.prepare(Layout((1, 64, 64)), seeded())
    likelihood.estimate(Measurements(torch.arange(64.0) * 9 + 25 * torch.randn(4, 1, 64, 64)))
    assert float(likelihood.noise) == pytest.approx(25, rel=0.05)


@pytest.mark.parametrize("turn", [0, 5])
def test_patches_average_back_to_their_picture(turn):
    pictures = torch.rand(2, 3, 11, 14)
    grids = PatchGrids(pictures, 5)
    patches, average = grids.cut(pictures, turn), grids.blank()
    grids.add(average, patches, 1 + torch.rand(patches.shape[1]), turn)
    assert_close(grids.pictures(average.mean()), pictures)


@pytest.mark.parametrize("size", [9, 16])
def test_the_mixtures_costs_are_gaussian_densities(size):
    patches = torch.randn(1, 900, size).cumsum(2)
    (mixture,) = first_mixtures(patches, 80)
    noisy = mixture.covariances + 0.1 * torch.eye(size)
    densities = MultivariateNormal(mixture.means, noisy).log_prob(patches[0, :, None])
    expected = -2 * (densities + (mixture.weights / 900).log()) - size * np.log(2 * np.pi)
    assert_close(noisy_costs(mixture, patches[0], 0.1), expected, rtol=1e-3, atol=1e-2)


def test_k_space_comes_back_as_pictures_far_better_than_zero_filled(rng, abp):
    np.save("k.npy", measured := undersampled(spectrum(HEADS), rng))
    line = abp("fill", "k.npy", "--obs", "fourier", "--samples", 2)
    result, drawn = np.load("k-filled.npy"), np.load("k-filled-1.npy")
    assert "On the held-back values" in line.stdout
    assert (result.shape, result.dtype) == (HEADS.shape, np.float32)
    assert error(result) < 0.7 * error(np.abs(spectrum(np.nan_to_num(measured), np.fft.ifft2)))
    assert 0 < error(drawn, result) < 3 * error(result)


def test_it_beats_a_converged_total_variation_that_is_tuned_against_the_truth(rng, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.scans.reconstruction.ROUNDS", 32)
    monkeypatch.setattr("abpkit.kinds.scans.total_variation.MOST_STEPS", 500)
    truth = (brick()[:128, :192] / 255).reshape(2, 64, 3, 64).swapaxes(1, 2).reshape(6, 64, 64)
    kept = (rng.random((6, 1, 64)) < 0.2) | (abs(np.arange(64) - 32) < 4)
    run = abpkit.train(np.where(kept, spectrum(truth), np.nan), obs="fourier")
    known = Measurements.without(
        torch.view_as_real(torch.tensor(spectrum(truth)).cfloat())[:, None],
        torch.tensor(~kept)[:, None, :, :, None].expand(6, 1, 64, 64, 2),
    )
    method = run.model._method
    (peer,) = method.problem(Store([known]), method.model.observation).peers
    theirs = min(error(x[:, 0].numpy(), truth) for x in peer.path(known, peer.strengths))
    assert error(run.recovered[..., 0], truth) < 0.97 * theirs
    assert run.evaluation.mae < run.evaluation.baseline_mae


def test_complex_pictures_are_recovered_through_their_coils(rng):
    across = np.linspace(0, 1, 32)
    truth, coils = (
        HEADS * np.exp(2j * across),
        np.stack([across + 0j * across[:, None], 1j * (1 - across[:, None]) + 0 * across]),
    )
    np.save("coils.npy", coils)
    measured = undersampled(spectrum(truth[:, None] * coils), rng)
    run = abpkit.train(measured, obs="fourier:coils=coils.npy", out="run", **BRIEF)
    assert error(run.recovered[..., 0], truth) < 0.25 * error(0, truth)
    Path("coils.npy").unlink()  # The checkpoint has them.
    assert error(abpkit.infer("run", measured[:2]).recovered, run.recovered[:2]) < 0.01


def test_a_folder_of_sinograms_comes_back_as_a_folder(rng):
    np.save("angles.npy", degrees := 18 * (np.arange(10) + rng.random((6, 1))))
    Path("in").mkdir()
    for index, pair in enumerate(zip(HEADS, degrees, strict=True)):
        np.save(f"in/{index}.npy", radon(*pair).T)
    folder = abpkit.fill("in", obs="radon:angles=angles.npy", **BRIEF)
    assert error(np.stack([np.load(folder / f"{n}.npy") for n in range(6)])) < 0.3 * HEADS.std()


@pytest.mark.parametrize("obs", ["poisson", "noisy"])
def test_noise_is_removed_and_gaps_are_filled_in_the_datas_units(obs, rng):
    counts = rng.poisson(10 * HEADS + 2)
    result = abpkit.fill(
        np.ma.MaskedArray(counts, rng.random(HEADS.shape) < 0.05), obs=obs, **BRIEF
    )
    assert result.dtype == np.float32
    assert error(result, 10 * HEADS + 2) < 0.75 * error(counts, 10 * HEADS + 2)


def test_a_trial_is_scored_against_its_clean_pictures():
    run = abpkit.train(np.uint8(255 * HEADS), obs="noisy:simulate=0.2", **BRIEF)
    assert run.evaluation.on == "whole signals"
    assert run.evaluation.mae * 255 == pytest.approx(
        np.abs(run.recovered[..., 0] - 255 * HEADS).mean(), rel=0.1
    )


WHOLE = spectrum(HEADS)
MISTAKES = {
    "in the corner": ("fourier", np.fft.ifftshift(WHOLE, (1, 2))),
    "not complex": ("fourier", HEADS),
    "or fewer axes": ("fourier", WHOLE[:, None, None]),
    "need their angles": ("radon", np.ones((6, 9, 32))),
    "Swap its last two": ("radon:angles=degrees.npy", np.ones((6, 32, 9))),
    "no whole count": ("poisson", HEADS),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_named(cause):
    np.save("degrees.npy", np.arange(9) * 20)
    with pytest.raises(abpkit.AbpError, match=cause):
        abpkit.fill(MISTAKES[cause][1], obs=MISTAKES[cause][0])


def test_ruined_training_is_named_and_not_credited(abp, folder):
    options = ["--obs", "masked:m5", "--size", 16, "--latent-dim", 4, "--epochs", 20, "--overwrite"]
    ruined, sane = (abp("train", folder, *options, *more) for more in (["--learning-rate", 10], []))
    assert "Training failed" in ruined.stderr
    assert "--learning-rate" in ruined.stderr
    assert "beat" not in ruined.stdout
    assert "failed" not in sane.output
    assert "same recovery without it" in sane.stdout


def test_infer_prints_no_score_of_values_that_it_only_copies(abp, run, scenes):
    Image.fromarray(np.dstack([scenes[0], 255 * np.tri(16, dtype=np.uint8)])).save("new.png")
    assert "error" not in abp("infer", run, "new.png", "--obs", "masked:alpha").stdout


def test_gaps_at_full_size_are_refined_and_scored_there(rng, monkeypatch):
    monkeypatch.setattr("abpkit.pictures.trials.MOST_DRAWS", 3)
    monkeypatch.setattr("abpkit.pictures.refinement.MOST_UPDATES", 80)
    down, across = np.mgrid[:96, :96]
    truth = np.stack([0.5 + 0.4 * np.sin(1.3 * across + 0.4 * down + x) for x in range(4)])
    hidden = rng.random(truth.shape) < 0.4
    run = abpkit.train(truth, mask=hidden, size=8, out="run", epochs=2, **BRIEF)
    found = np.abs(run.recovered[..., 0] - truth)[hidden].mean()
    assert found == pytest.approx(run.evaluation.mae, rel=0.4)
    assert len(abpkit.load("run")._method.upsampler.refinement.weights)
    assert found < 0.5 * run.evaluation.baseline_mae
