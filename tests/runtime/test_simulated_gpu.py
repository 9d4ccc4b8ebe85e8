"""On a device that refuses mixed tensors. `kinds/test_contract.py` has the usual cases."""

import dataclasses

import numpy as np
import pytest
import torch
from torch import nn

import abpkit
from abpkit.api import supervisor
from abpkit.kinds import all_kinds
from abpkit.kinds.tables.example import parcels
from abpkit.learning.stage import Stage
from abpkit.runtime import devices
from abpkit_kernels import TWINS
from helpers import MODELS, SMALL_OUTPUT, core, tiny
from simulated_gpu import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore:Triton cannot build")


@pytest.fixture
def gpu(brief):
    with simulated_gpu() as gpu:
        yield gpu


def test_the_simulation_is_strict(gpu):
    there, here = torch.ones(3, device="cuda"), torch.zeros(3, dtype=torch.long)
    mistakes = [
        lambda: there + here,
        lambda: there.index_select(0, here),
        lambda: here[there.long()],
    ]
    for mistake in mistakes:
        with pytest.raises(RuntimeError, match="both cuda and cpu"):
            mistake()
    with pytest.raises(TypeError):
        there.numpy()
    shades = torch.arange(256.0)
    assert not (shades.to("cuda") / 255).cpu().equal(shades / 255)


@pytest.mark.parametrize("model", MODELS)
def test_every_command_runs_with_the_papers_preset(gpu, model):
    data, options = tiny(model)
    options |= {"model": model, "preset": "paper", "steps": 1, "latent_dim": 2, "out": "run"}
    run = abpkit.train(data, obs="masked:p0.3", epochs=1, sampler="langevin", **options)
    assert core(run.model).latents.is_cuda
    abpkit.train(data, resume=True, epochs=2, out="run")
    results = [
        abpkit.infer("run", data, samples=1, out="new").spread,
        abpkit.evaluate("run", data, obs="full").mae,
        abpkit.synthesize("run", out="made", **SMALL_OUTPUT.get(model, {})).values,
        abpkit.synthesize(run.model, latents=run.latents).values,
        run.model.decode(run.latents),
        abpkit.info("run")["epochs"],
    ]
    assert all(np.isfinite(result).all() for result in results)
    there, here = (abpkit.load("run", device=d).decode(run.latents) for d in ("cuda", "cpu"))
    np.testing.assert_allclose(there, here, atol=0.02)


@pytest.mark.parametrize(
    "obs", ["fourier:simulate=2", "radon:simulate=4+poisson:simulate=9", "masked:p0.2+noisy", None]
)
def test_scans_and_mixed_tables_are_filled(gpu, obs, rng):
    data = rng.random((3, 12, 12)) if obs else parcels(30, rng)
    run = abpkit.train(data, obs=obs, latent_dim=2, epochs=1, out="run")
    assert core(run.model).latents.is_cuda
    assert abpkit.infer("run", data, samples=1, out="new").evaluation.mae >= 0
    assert obs or len(abpkit.synthesize("run", count=3, given={"size": "small"}).table) == 3


def test_samples_take_detail_and_clipping_is_undone(gpu, rng):
    pictures, options = rng.random((100, 8, 8)), {"size": 8, "latent_dim": 2, "epochs": 1}
    model = abpkit.train(pictures, detail="examples", **options).model
    made, plain = (abpkit.synthesize(model, count=2, plain=x).values for x in (False, True))
    assert np.abs(made - plain).mean() > 0.05
    readings = pictures[:4, None].clip(0, 0.7)
    run = abpkit.train(readings, obs=lambda y: y.clamp(max=0.7), shape=(1, 8, 8), epochs=1)
    np.testing.assert_allclose(run.recovered[..., 0].clip(0, 0.7), readings[:, 0], atol=0.1)


def test_training_data_is_known_again_on_another_device(gpu, scenes, rng):
    options = {"mask": rng.random(scenes.shape[:3]) < 0.5, "device": "cuda"}
    run = abpkit.train(scenes, size=16, latent_dim=2, epochs=1, out="run", **options)
    assert abpkit.evaluate("run", scenes, **options) == run.evaluation
    assert abpkit.synthesize("run", grid=2).values.shape == (4, 16, 16, 3)
    assert abpkit.synthesize("run", interpolate=[0, 1], count=3).values.shape == (3, 16, 16, 3)


def test_a_users_own_parts_run(gpu):
    matrix, signals, gains = torch.randn(64, 30), torch.rand(9, 1, 8, 8), 1 + torch.rand(9, 1)
    module = nn.Sequential(nn.Linear(2, 64), nn.Unflatten(1, (1, 8, 8)))

    def sense(signals, gains):  # Its matrix stays on the host.
        return gains * (signals.flatten(1) @ matrix)

    given = {"obs": sense, "acquisition": gains}
    run = abpkit.train(sense(signals, gains), generator=module, latent_dim=2, epochs=1, **given)
    wrapped = abpkit.infer(abpkit.wrap(module, 2), sense(signals, gains), **given)
    assert np.isfinite([run.recovered, wrapped.recovered]).all()


@pytest.mark.filterwarnings("ignore:--likelihood")
def test_conditions_an_energy_prior_and_the_likelihood_run(gpu, rng):
    pictures = rng.random((12, 8, 8))
    options = {"size": 8, "latent_dim": 2, "epochs": 2, "particles": 2, "prior": "energy"}
    run = abpkit.train(pictures, condition=[0, 1, -1] * 4, obs="masked:p0.3", out="run", **options)
    new = abpkit.infer("run", pictures[:3], restarts=2, samples=1, latents=run.latents[:3])
    results = [
        new.latent_draws,
        abpkit.evaluate("run", pictures[:2], likelihood=True, temperatures=2).log_likelihood,
        abpkit.synthesize("run", condition=[0, 1]).values,
        abpkit.synthesize("run", count=2).values,
        run.model.decode(run.latents, run.condition),
    ]
    assert all(np.isfinite(result).all() for result in results)


def steps(gpu, monkeypatch, data, **options):
    """A step's launches outside the kernels if it renews no basis, and the most waits of any."""

    def fused(twin):
        def kernel(*arguments):
            launches, result = gpu.launches, twin(*arguments)
            gpu.launches = launches
            return result

        return kernel

    def counted(trainer, visit):
        marks.append((gpu.launches, gpu.waits))
        if len(marks) == 6:
            raise TimeoutError
        return step(trainer, visit)

    twins = {name: fused(twin) for name, twin in TWINS.operations().items()}
    marks, step = [], Stage.step
    monkeypatch.setattr(devices, "TWINS", dataclasses.replace(TWINS, **twins))
    monkeypatch.setattr(supervisor, "REPORT_SECONDS", 1e9)
    monkeypatch.setattr(Stage, "step", counted)
    for kind in all_kinds():
        if "steps" not in kind.fixed:
            monkeypatch.setitem(kind.defaults["fast"], "hold", 0)
    with pytest.raises(TimeoutError):
        abpkit.train(data, epochs=192, backend="torch", **options)
    launches, waits = np.diff(marks[2:], axis=0).T
    return launches.min(), waits.max()


def test_a_step_of_the_default_job_makes_few_launches(gpu, monkeypatch, scenes):
    launches, waits = steps(gpu, monkeypatch, scenes[:4], obs="masked:p0.9")
    assert (launches <= 130, waits) == (True, 0), launches


@pytest.mark.parametrize(
    "options",
    [
        {"obs": "masked:p0.5", "preset": "paper", "steps": 2},
        {"obs": "projected:k9", "sampler": "mala"},
        {"obs": "masked:m4+categorical:3", "sampler": "hmc"},
        {"obs": "coloured:2", "learn_sigma": True},
        {"model": "dynamic", "obs": "bernoulli"},
        {"model": "texture"},
        {"condition": [0, 1, 0, 1], "start": "prior", "steps": 2},
        {"condition": [0.5, 1, 0, 1], "particles": 2},
    ],
    ids=str,
)
def test_no_step_waits_for_the_host(gpu, monkeypatch, scenes, options):
    assert steps(gpu, monkeypatch, scenes[:4], size=8, latent_dim=2, **options)[1] == 0


def test_nor_does_one_whose_data_is_on_disk(gpu, monkeypatch, scenes):
    monkeypatch.setattr("abpkit.data.stack.MEMORY_BYTES", 1)
    assert steps(gpu, monkeypatch, scenes[:4], size=8, obs="masked:p0.5")[1] == 0
