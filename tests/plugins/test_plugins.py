"""The built-in plugins, the contract checks, and a third party's package."""

import importlib
import sys
from importlib import metadata

import numpy as np
import pytest
import torch
from sklearn.decomposition import NMF, FastICA
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import abpkit
from abpkit.model.registry import Registry
from abpkit.plugin import Layout, Measurements
from abpkit.testing import (
    check_format,
    check_generator,
    check_observation,
    check_prior,
    check_sampler,
)
from abpkit_plugins.observations.projected import Projected
from abpkit_plugins.priors.var import Var
from helpers import (
    ROOT,
    core,
    install,
)

ARGUMENTS = {
    "masked": [":p0.5", ":m4", ":nan"],
    "projected": [":k50"],
    "categorical": [":5"],
    "coloured": [":2"],
    "poisson": [":20"],
    "radon": [":simulate=5"],
}
BUILT_IN = [entry for entry in abpkit.plugins() if entry["package"] == "abpkit"]


ONLY_READ = ("bart", "hdf5", "matlab", "views")  # They are tried in test_instruments.py.


@pytest.mark.parametrize("entry", BUILT_IN, ids=lambda entry: f"{entry['kind']} {entry['name']}")
def test_every_built_in_meets_its_contract(entry):
    name = entry["name"]
    if entry["kind"] == "prior":
        check_prior(name, (3, 9, 9) if name == "patches" else (5,))
    if entry["kind"] == "sampler":
        check_sampler(name, 100 if name == "hmc" else 300, finds_mode=name == "gradient")
    if entry["kind"] == "generator":
        check_generator(name)
    if entry["kind"] == "format" and name not in ONLY_READ:
        check_format(
            name, np.ones((5, 5, 6), np.int16).cumsum(0, np.int16) if "tiff" in name else None
        )
    for arguments in ARGUMENTS.get(name, [""]) if entry["kind"] == "obs" else []:
        check_observation(name + arguments, (1, 13, 13) if name == "radon" else None)


def test_the_checks_catch_a_wrong_gradient_and_a_wrong_adjoint(monkeypatch):
    monkeypatch.setattr(Var, "energy", lambda self, latents, _: latents.square().sum(1))
    with pytest.raises(AssertionError, match="gradient is wrong"):
        check_prior("var")
    forward = Projected.forward
    monkeypatch.setattr(Projected, "forward", lambda self, x: forward(self, 2 * x - x.detach()))
    with pytest.raises(AssertionError, match="adjoint"):
        check_observation("projected:k9")


def prepared(component, shape):
    component.prepare(Layout(shape, ordered=True), torch.Generator().manual_seed(0))
    return component


def test_var_recovers_known_dynamics_and_samples_them():
    transition = torch.tensor([[0.8, -0.4, 0], [0.4, 0.8, 0], [0.2, 0, -0.5]])
    innovation = torch.tensor([[0.3, 0.1, 0], [0.1, 0.2, 0], [0, 0, 0.6]])
    sequence = [torch.zeros(3)]
    for shock in MultivariateNormal(torch.zeros(3), innovation).sample((20_000,)):
        sequence.append(transition @ sequence[-1] + shock)
    prior, sequence = prepared(Var(), (3,)), torch.stack(sequence)
    for _ in range(2):
        prior.fit(sequence, torch.ones(3))
        assert_close(
            (prior.transition, prior.innovation), (transition, innovation), atol=0.03, rtol=0
        )
        sequence = prior.sample((20_000, 3), torch.Generator().manual_seed(1))


@pytest.mark.parametrize("frames", [3, 60])
def test_var_stays_stable_on_an_exploding_sequence(frames):
    prior = prepared(Var(), (5,))
    prior.fit(1.1 ** torch.arange(frames)[:, None] * (1 + 0.01 * torch.randn(frames, 5)), None)
    assert torch.linalg.eigvals(prior.transition).abs().max() < 1
    assert prior.sample((500, 5), torch.Generator()).isfinite().all()


def test_a_mixture_keeps_out_of_the_gap_between_clusters():
    prior, latents = prepared(Registry().prior("mixture"), (2,)), 0.1 * torch.randn(200, 2)
    latents[:, 0] += torch.where(torch.arange(200) < 50, -1, 1)
    prior.fit(latents, torch.ones(2))
    draws = prior.sample((2000, 2), torch.Generator().manual_seed(0))[:, 0]
    assert draws.abs().min() > 0.5
    assert float((draws < 0).float().mean()) == pytest.approx(0.25, abs=0.03)


def test_coloured_noise_has_the_stated_covariance_and_energy():
    likelihood = prepared(Registry().observation("coloured:3").likelihood, (1, 12))
    likelihood.sigma.fill_(0.5)
    distance = (torch.arange(12)[:, None] - torch.arange(12)).abs()
    covariance = 0.25 * (0.2 * torch.eye(12) + 0.8 * (-distance / 3).exp())
    draws = likelihood.sample(torch.zeros(20_000, 1, 12), torch.Generator().manual_seed(0))
    assert_close(draws[:, 0].T.cov(), covariance, atol=0.01, rtol=0)
    seen = torch.arange(12) % 5 > 0
    known = draws[0, 0, seen]
    energy = likelihood.energy(torch.zeros(1, 1, 12), Measurements(draws[:1], seen.view(1, 1, 12)))
    assert_close(energy[0], known @ covariance[seen][:, seen].inverse() @ known / 2)


@pytest.mark.parametrize("spec", ["full", "coloured:2"])
def test_sigma_is_learned(spec):
    likelihood = prepared(Registry().observation(spec).likelihood, (2, 30))
    likelihood.sigma, clean = torch.tensor([0.1, 2.0]), torch.zeros(60, 2, 30)
    noisy = likelihood.sample(clean, torch.Generator().manual_seed(0))
    likelihood.sigma = torch.ones(2)
    for _ in range(200):
        likelihood.fit(clean, Measurements.without(noisy, torch.rand(noisy.shape) < 0.3))
    assert_close(likelihood.sigma, torch.tensor([0.1, 2.0]), rtol=0.05, atol=0)


def test_the_example_generator_installs_and_learns(tmp_path, monkeypatch, scenes, abp):
    install("abpkit-siren")
    monkeypatch.syspath_prepend(tmp_path / "site")
    check_generator("siren")
    np.save("scenes.npy", scenes)
    abp(
        "train",
        "scenes.npy",
        "--generator",
        "siren",
        "--size",
        16,
        "--latent-dim",
        8,
        "--epochs",
        200,
    )
    spread = np.abs(scenes - scenes.mean(0)).mean() / 255
    assert abpkit.evaluate("ckpt").mae < 0.6 * spread
    assert abp("synthesize", "ckpt").exit_code == 0
    assert "abpkit-siren" in abpkit.info("ckpt")["packages"]
    source = (ROOT / "examples/abpkit-siren/abpkit_siren.py").read_text()
    assert source in (ROOT / "docs/plugins.md").read_text("utf-8")


def test_the_example_package_installs_trains_and_is_missed_when_gone(tmp_path, monkeypatch, scenes):
    install("abpkit-blur")
    with monkeypatch.context() as installed:
        installed.syspath_prepend(tmp_path / "site")
        check_observation("blur:2")
        check_prior("logistic")
        options = {"size": 16, "latent_dim": 4, "epochs": 100, "out": "run"}
        run = abpkit.train(scenes, obs="blur:2", prior="logistic", **options)
        blurred = core(run.model).observation.sensor(torch.from_numpy(scenes / 255).movedim(-1, 1))
        enlarged = torch.nn.functional.interpolate(blurred, 16, mode="bicubic").movedim(1, -1)
        assert run.evaluation.mae < np.abs(enlarged.numpy() - scenes / 255).mean()
        assert np.isfinite(abpkit.synthesize("run").values).all()
    importlib.invalidate_caches()
    with pytest.raises(abpkit.AbpError, match="Install the package abpkit-blur"):
        abpkit.synthesize("run")
    assert "abpkit-blur" in abpkit.info("run")["packages"]


def test_a_plugin_that_fails_to_import_warns_and_disables_nothing_else(monkeypatch):
    points = [metadata.EntryPoint("bad", "no_such_module", "abpkit")]
    points += metadata.entry_points(group="abpkit")
    monkeypatch.setattr(metadata, "entry_points", lambda group: points)
    with pytest.warns(abpkit.AbpWarning, match="'bad'.*no_such_module"):
        entries = abpkit.plugins()
    assert all(entry in entries for entry in BUILT_IN)


def test_a_reloaded_plugin_offers_what_it_now_has(monkeypatch, tmp_path):
    source = "from abpkit.plugin import Prior, hookimpl\nabp_priors = hookimpl(lambda: {%r: Prior})"
    (tmp_path / "edited.py").write_text(source % "first")
    monkeypatch.syspath_prepend(tmp_path)
    points = [metadata.EntryPoint("edited", "edited", "abpkit")]
    monkeypatch.setattr(metadata, "entry_points", lambda group: points)
    assert [entry["name"] for entry in abpkit.plugins()] == ["first"]
    (tmp_path / "edited.py").write_text(source % "second")
    importlib.reload(sys.modules["edited"])
    assert [entry["name"] for entry in abpkit.plugins()] == ["second"]


def test_a_package_keeps_a_name_that_was_free_and_a_checkpoint_keeps_its_own_part(
    monkeypatch, rng, tmp_path
):
    abpkit.train(rng.normal(size=(9, 4)), model="linear", prior="sparse", epochs=1, out="ours")
    (tmp_path / "theirs.py").write_text(
        "from abpkit.plugin import Prior, hookimpl\n"
        "abp_priors = hookimpl(lambda: {'sparse': Prior, 'var': Prior})"
    )
    monkeypatch.syspath_prepend(tmp_path)
    points = [metadata.EntryPoint("theirs", "theirs", "abpkit")]
    points += metadata.entry_points(group="abpkit")
    monkeypatch.setattr(metadata, "entry_points", lambda group: points)
    with pytest.warns(abpkit.AbpWarning, match="has the name"):
        owners = {entry["name"]: entry["package"] for entry in abpkit.plugins()}
    assert (owners["sparse"], owners["var"]) == ("unknown", "abpkit")
    with pytest.warns(abpkit.AbpWarning, match="has the name"):
        assert type(core(abpkit.load("ours")).prior).__name__ == "Sparse"


@pytest.mark.parametrize("prior", ["sparse", "nonnegative"])
def test_known_factors_are_found_as_well_as_by_scikit_learn(prior, rng):
    if prior == "sparse":
        factors, loadings, rival = rng.laplace(size=(400, 3)), rng.normal(size=(3, 10)), FastICA
    else:
        factors, loadings, rival = rng.exponential(size=(400, 3)), rng.random((3, 10)) ** 2, NMF
    table = factors @ loadings + rng.uniform(0, 0.3, (400, 10))
    ours = abpkit.train(table, model="linear", prior=prior, latent_dim=3, epochs=120).latents
    theirs = rival(3, max_iter=3000, random_state=0).fit_transform(table)
    found, usual = (np.abs(np.corrcoef(x.T, factors.T)[:3, 3:]).max(0) for x in (ours, theirs))
    assert found.min() > max(0.95, usual.min() - 0.01)
    assert prior == "sparse" or ours.min() > -0.5
