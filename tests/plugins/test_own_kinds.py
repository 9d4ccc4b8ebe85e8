"""A kind of data is a name or an object."""

import importlib

import numpy as np
import pytest

import abpkit
from abpkit.plugin import DataKind
from abpkit.testing import check_format, check_kind
from helpers import ROOT, install


def test_the_example_package_fills_its_own_files_and_is_missed_when_gone(
    abp, tmp_path, monkeypatch, rng
):
    peaks = np.exp(-((np.arange(40) - np.array([[8], [20], [30]])) ** 2) / 6)
    whole = rng.random((80, 3)) @ peaks
    gaps = (np.arange(40) - rng.integers(36, size=(80, 1))) // 5 == 0
    np.savetxt("lab.spectra", np.where(gaps, np.nan, whole), "%.17g")
    install("abpkit-spectra")
    with monkeypatch.context() as installed:
        installed.syspath_prepend(tmp_path / "site")
        check_kind("spectra")
        check_format("spectra")
        said = abp(
            "fill", "lab.spectra", "--epochs", 60, "--checkpoint", "run", "--report", "a.html"
        )
        assert "Chose --model spectra" in said.stderr
        assert abp("synthesize", "run", "--count", 3).exit_code == 0
    filled = np.loadtxt("lab-filled.spectra")
    assert np.array_equal(filled[~gaps], whole[~gaps])
    assert np.abs(filled - whole)[gaps].mean() < 0.2 * whole.std()
    assert np.loadtxt("samples.spectra").shape == (3, 40)
    scores = abpkit.evaluate("run")
    assert (scores.baseline, scores.beats_baseline) == ("straight lines", True)
    source = (ROOT / "examples/abpkit-spectra/abpkit_spectra.py").read_text()
    assert source in (ROOT / "docs/new-kind.md").read_text("utf-8")

    importlib.invalidate_caches()
    assert abpkit.info("run")["model"] == "spectra"
    with pytest.raises(abpkit.AbpError, match="Install the package abpkit-spectra"):
        abpkit.synthesize("run")


def kind(**attributes):
    return type("Mine", (DataKind,), attributes)()


@pytest.mark.parametrize("shape", [(20, 5), (20, 9, 2), (20, 8, 8), (20, 8, 8, 2)])
def test_an_object_serves_for_any_axes_and_channels(shape, rng):
    axes = {5: 0, 9: 1, 8: 2}[shape[1]]
    check_kind(kind(axes=axes, defaults={"sampler": "joint"}), rng.random(shape))


def test_an_object_is_given_again_to_resume(rng):
    data = rng.random((20, 9))
    abpkit.train(data, model=kind(), epochs=1, out="run")
    with pytest.raises(abpkit.AbpError, match=r"model=<Mine>.*model=\.\.\."):
        abpkit.load("run")
    with pytest.raises(abpkit.AbpError, match="its examples are not those of"):
        abpkit.load("run", model=kind(axes=2))
    abpkit.train(data, model=kind(), epochs=2, out="run", resume=True)
    assert abpkit.info("run")["epochs"] == 2


@pytest.mark.parametrize(
    ("attributes", "complaint"),
    [
        ({"defaults": {"latent_dims": 3}}, "Did you mean 'latent_dim'"),
        ({"axes": 3}, "Give 0, 1 or 2"),
        ({"guess": lambda self, known: known.values[:, :, 1:]}, "not shaped like"),
    ],
)
def test_the_check_catches_a_wrong_kind(attributes, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_kind(kind(**attributes))
