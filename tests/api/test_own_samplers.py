"""A sampler is a name or an object, and its draws are exact where the truth is known."""

import numpy as np
import pytest
import torch
from torch import nn

import abpkit
from abpkit import core
from abpkit.plugin import GaussianLikelihood
from abpkit.testing import check_sampler
from helpers import ROOT, TINY, install

ROWS = np.random.default_rng(0).normal(size=(60, 2)) @ np.random.default_rng(1).normal(size=(2, 6))


class ByAutograd(core.Sampler):
    """Langevin dynamics as a researcher would first write them."""

    def step(self, posterior, state, rng):
        z = state.z.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(posterior.energy(z).sum(), z)
        noise = self.temperature**0.5 * torch.randn(z.shape, generator=rng)
        return core.State(
            z - self.step_size**2 / 2 * gradient + self.step_size * noise
        ), core.Info()


class FirstTwo(nn.Linear):
    def forward(self, z):
        return super().forward(z[:, :2])


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"sampler": "mala"}, 1),
        ({"sampler": "hmc", "steps": 1}, 1),
        ({"sampler": "mala", "temperature": 0.5}, 0.5),
        ({"sampler": ByAutograd(0.5)}, 1.07),  # 1 / (1 - s² / 4).
        ({"step_size": 0.5}, 0.75),
        ({}, 0.8),  # 0.7 / (1 - s² / 4), where s² stops at 0.5.
        ({"step_size": 0.5, "temperature": 1}, 1.07),
    ],
    ids=str,
)
@pytest.mark.usefixtures("brief")
def test_unused_factors_end_with_the_variance_of_the_temperature(scenes, options, variance):
    options = TINY | {"latent_dim": 102, "size": 8, "steps": 3, "obs": "masked:p0.5"} | options
    run = abpkit.train(scenes, generator=FirstTwo(2, 192), **options | {"epochs": 14})
    assert run.latents[:, 2:].var() == pytest.approx(variance, rel=0.12)


def test_a_built_in_object_is_saved_by_its_name_and_any_other_is_given_again():
    options = {"model": "linear", "obs": "masked:p0.2", "latent_dim": 2, "epochs": 3}
    given = abpkit.train(ROWS, sampler=core.Mala(0.2, temperature=0.7), out="a", **options)
    named = abpkit.train(ROWS, sampler="mala", step_size=0.2, temperature=0.7, **options)
    assert np.array_equal(given.latents, named.latents)
    assert abpkit.info("a")["sampler"] == "mala"

    sampler = core.Hmc(0.3, leaps=2)
    abpkit.train(ROWS, sampler=sampler, out="b", **options)
    assert sampler.step_size == 0.3
    with pytest.raises(abpkit.AbpError, match=r"load\(path, sampler=\.\.\.\)"):
        abpkit.load("b")
    assert np.isfinite(abpkit.infer(abpkit.load("b", sampler=sampler), ROWS).latents).all()
    abpkit.train(ROWS, sampler=sampler, out="b", resume=True, epochs=4)
    assert abpkit.info("b")["epochs"] == 4


def test_the_example_package_is_exact_and_trains(abp, tmp_path, monkeypatch):
    install("abpkit-barker")
    monkeypatch.syspath_prepend(tmp_path / "site")
    check_sampler("barker")
    np.save("rows.npy", ROWS)
    line = "train rows.npy --model linear --obs masked:p0.3 --latent-dim 2 --epochs 300"
    assert abp(*line.split(), "--sampler", "barker", "--temperature", 1).exit_code == 0
    scores = abpkit.evaluate("ckpt")
    assert scores.mae < 0.3 * np.sqrt(2 / np.pi)  # That of the columns' means.
    assert "abpkit-barker" in abpkit.info("ckpt")["packages"]
    source = (ROOT / "examples/abpkit-barker/abpkit_barker.py").read_text()
    assert source in (ROOT / "docs/plugins.md").read_text("utf-8")


def test_the_check_catches_a_wrong_sampler():
    class TooCold(core.Langevin):
        def step(self, posterior, state, rng):
            return core.Langevin(self.step_size, temperature=0.3).step(posterior, state, rng)

    class FixedStep(core.Langevin):
        def step(self, posterior, state, rng):
            return core.Langevin(0.3).step(posterior, state, rng)

    class OwnNoise(core.Langevin):
        def step(self, posterior, state, rng):
            return super().step(posterior, state, None)

    check_sampler(ByAutograd(1.0))
    for kind, complaint in {TooCold: "covariance", FixedStep: "diverges", OwnNoise: "rng"}.items():
        with pytest.raises(AssertionError, match=complaint):
            check_sampler(kind(0.1))


@pytest.mark.parametrize("case", ["rows", "rows with noise in their units", "pictures"])
def test_a_wrapped_linear_generator_gives_the_posterior_mean(case):
    loadings, noise = torch.randn(4, 64 if case == "pictures" else 12), 0.1
    if case != "rows with noise in their units":
        loadings /= loadings.norm(dim=0)
    y = torch.randn(40, 4) @ loadings + noise * torch.randn(40, loadings.shape[1])
    seen = torch.rand(y.shape) < 0.5
    precision = torch.eye(4) + (loadings * seen[:, None]) @ loadings.T / noise**2
    exact = torch.linalg.solve(precision, (y * seen) @ loadings.T / noise**2) @ loadings
    spread = (loadings * torch.linalg.solve(precision, loadings)).sum(1).sqrt()

    y = y.where(seen, torch.nan)
    if case == "pictures":
        model = abpkit.wrap(lambda z: 0.5 + z @ loadings / 10, 4, shape=(1, 8, 8), sigma=noise / 5)
        found = 10 * (abpkit.infer(model, 0.5 + y.view(-1, 8, 8) / 10).recovered - 0.5)
    else:
        obs = None if case == "rows" else GaussianLikelihood(sigma=noise)
        found = abpkit.infer(abpkit.wrap(lambda z: z @ loadings, 4), y, obs=obs).recovered
    misses = (torch.from_numpy(found).flatten(1) - exact) / spread
    assert misses[~seen].square().mean().sqrt() < 0.08


@pytest.mark.parametrize("command", [abpkit.train, abpkit.fill])
@pytest.mark.parametrize("role", ["sampler", "prior", "generator", "obs", "model"])
@pytest.mark.parametrize("wrong", [3, [], {"a": 1}, np.ones(2), core.Mala, core.Normal()], ids=repr)
def test_a_part_of_the_wrong_type_is_named(command, role, wrong):
    if command is abpkit.fill and isinstance(wrong, list):
        wrong = [3]  # An empty list is how the command line says "none".
    with pytest.raises(abpkit.AbpError, match=f"^{role}="):
        command(ROWS, **{role: wrong})


WRONG_DATA = [3, {"a": [1]}, {1, 2}, object(), iter([1]), b"abc", [[1], [1, 2]], [None], len, True]


@pytest.mark.parametrize(
    "wrong", [*WRONG_DATA, torch.eye(3).to_sparse()], ids=lambda x: str(type(x))
)
def test_data_of_the_wrong_type_is_named(wrong, run):
    for command in (abpkit.train, abpkit.fill, lambda data: abpkit.infer(run, data)):
        with pytest.raises(abpkit.AbpError, match=r"^DATA: "):
            command(wrong)
