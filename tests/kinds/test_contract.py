"""What every kind of data must do. A new kind needs only a tiny case in `CASES`."""

import itertools
import signal
import sys
import traceback
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

import abpkit
from abpkit.core import Trainer, fit_autoregression, learn_weights, maximise
from abpkit.core.mixture.learning import blend
from abpkit.kinds import KINDS
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.objects.example import draw_scenes
from abpkit.kinds.scans.example import heads
from abpkit.kinds.tables.example import parcels
from abpkit.kinds.timeseries.example import weather
from abpkit.learning.optimiser import Optimiser
from abpkit.learning.stage import Stage
from abpkit.methods.assembly import Assembly
from helpers import SMALL_OUTPUT, assert_same_tensors, core, tiny
from simulated_gpu import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore:Triton cannot build", "ignore:Training failed")
CANNOT_SAMPLE = ("grid", "scan", "timeseries")


def masked(model):
    data, options = tiny(model)
    return data, options | {"model": model, "obs": "masked:p0.3", "latent_dim": 2}


def maps(shape):
    rng = np.random.default_rng(0)
    return under_clouds(sea(rng, shape), rng), {"model": "grid", "latent_dim": 4}


def class_maps():
    data, options = maps((12, 16, 20))
    return data.round(), options | {"types": ["class"]}


def wide_table():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 40))
    return np.where(rng.random(rows.shape) < 0.2, np.nan, rows), {"model": "table"}


def scans(**options):
    return heads(4, 32, np.random.default_rng(0)), {"model": "scan", "latent_dim": 3} | options


def table(**options):
    return parcels(60, np.random.default_rng(0)), {"model": "table", "latent_dim": 3} | options


def pictures(count, side):
    rng = np.random.default_rng(0)
    scenes = draw_scenes(count, side, rng) / np.float32(255)
    scenes[rng.random(scenes.shape[:3]) < 0.2] = np.nan
    for scene, corner in zip(scenes, rng.integers(side // 2, size=count), strict=True):
        scene[corner : corner + side // 3, corner : corner + side // 3] = np.nan
    return scenes, {"model": "object", "size": 8, "latent_dim": 2}


# Each has its data and its options, and then the stages that it must go through.
CASES = {
    "object": (pictures(16, 8), "low-rank model, generator"),
    "large objects": (pictures(4, 96), "generator, refinement"),
    "texture": (masked("texture"), "generator, grain"),
    "sound": (masked("sound"), "generator, grain"),
    "dynamic": (masked("dynamic"), "generator, grain"),
    "linear": (masked("linear"), "generator"),
    "vector": (masked("vector"), "generator"),
    "table": (table(), "words, covariance, generator"),
    "table with a network": (table(generator="vector"), "generator, covariance, mixtures"),
    "wide table": (wide_table(), "generator"),
    "timeseries": ((weather(200, np.random.default_rng(0)), {"model": "timeseries"}), "generator"),
    "grid": (maps((12, 16, 20)), "generator, kriging"),
    "class maps": (class_maps(), "classes, generator, kriging"),
    "large maps": (maps((8, 100, 110)), "generator, other pixels, kriging"),
    "scan": (scans(obs="fourier:simulate=2"), "generator, sharp patches"),
    "noisy scan": (scans(obs="masked:p0.2+poisson:simulate=30"), "generator"),
    "scan with a network": (
        scans(obs="radon:simulate=9", generator="coarse"),
        "generator, patches, sharp patches",
    ),
}
every_case = pytest.mark.parametrize("case", CASES)


@pytest.fixture(autouse=True)
def _brief(brief, monkeypatch):
    monkeypatch.setattr("abpkit.kinds.maps.limits.WHOLE_SERIES_VALUES", 40_000)


def test_every_kind_has_a_case():
    assert {options["model"] for (_, options), _ in CASES.values()} == KINDS.keys()


@every_case
def test_every_stage_reports_and_can_be_stopped_and_resumed_bit_for_bit(case, monkeypatch):
    (data, options), stages = CASES[case]
    reports = []
    whole = abpkit.train(data, epochs=4, out="whole", on_progress=reports.append, **options)
    assert ", ".join(x.part for x in reports if x.part and x.done == 1) == stages

    step, stopped = Stage.step, []

    def stop_once_in_each_stage(trainer, visit):
        is_midway = visit.step == 1 or trainer.schedule.budget.updates == 1
        if is_midway and trainer.schedule.name not in stopped:
            stopped.append(trainer.schedule.name)
            signal.raise_signal(signal.SIGINT)
        return step(trainer, visit)

    monkeypatch.setattr(Stage, "step", stop_once_in_each_stage)
    again = options | {"epochs": 4}
    for _ in stages.split(", "):
        with pytest.raises(KeyboardInterrupt, match="--resume"):
            abpkit.train(data, out="broken", **again)
        again = {"resume": True}
        with (
            warnings.catch_warnings(action="error", category=abpkit.AbpWarning),
            pytest.raises((abpkit.AbpWarning, abpkit.AbpError), match="--resume"),
        ):
            abpkit.infer("broken", data)
    for _ in range(2):  # The second finds a finished run, and must leave it so.
        resumed = abpkit.train(data, out="broken", resume=True)
        assert_same_tensors("whole", "broken")
        assert resumed.evaluation == whole.evaluation


def watch_validation(monkeypatch):
    """Fail if any kind's own `validate` changes a tensor. The list gets each verdict."""
    build, verdicts = Assembly.method, []

    def watched(*arguments):
        method = build(*arguments)
        validate = method.validate

        def checked(split):
            before = {name: tensor.clone() for name, tensor in method.run.tensors().items()}
            verdicts.append(validate(split))
            torch.testing.assert_close(method.run.tensors(), before, atol=0, rtol=0)
            return verdicts[-1]

        method.validate = checked
        return method

    monkeypatch.setattr(Assembly, "method", watched)
    return verdicts


def test_a_refinement_that_loses_is_dropped_before_validation(monkeypatch):
    (data, options), _ = CASES["large objects"]
    monkeypatch.setattr(
        "abpkit.pictures.refinement._corrections", lambda w, _, y: 1 + w[0].sum() + y
    )
    verdicts = watch_validation(monkeypatch)
    run = abpkit.train(data, epochs=1, **options)
    assert (len(verdicts), len(run.model._method.upsampler.refinement.weights)) == (1, 0)


@every_case
def test_every_learning_step_is_taken_by_the_one_loop(case, monkeypatch):
    (data, options), _ = CASES[case]
    callers = []

    def note_caller(*_):
        frames = (frame.f_code for frame, _ in traceback.walk_stack(None))
        callers.append(Trainer.step.__code__ in frames)

    def noting(step):
        return lambda *arguments, **more: note_caller() or step(*arguments, **more)

    for step in (learn_weights, maximise, fit_autoregression, blend):
        for name, module in list(sys.modules.items()):
            if name.startswith("abpkit.") and vars(module).get(step.__name__) is step:
                monkeypatch.setattr(module, step.__name__, noting(step))
    monkeypatch.setattr(Optimiser, "step", noting(Optimiser.step))
    with register_optimizer_step_pre_hook(note_caller):
        abpkit.infer(abpkit.train(data, epochs=1, **options).model, data)
    assert all(callers)
    assert callers or options["model"] == "scan"  # Its steps only count their clusters.


@every_case
def test_the_stages_share_the_minutes_and_validation_learns_nothing(case, monkeypatch):
    (data, options), stages = CASES[case]
    clock = SimpleNamespace(perf_counter=itertools.count(step=20).__next__)
    monkeypatch.setattr("abpkit.learning.schedule.time", clock)
    checked = watch_validation(monkeypatch)
    run = abpkit.train(data, minutes=0.1, **options)  # The first step of each uses them up.
    states = run.model._run.course.states
    assert {name: states[name].step for name in stages.split(", ")} == dict.fromkeys(
        stages.split(", "), 1
    )
    assert checked[0][0].on == "held-back values"
    assert np.isfinite(run.evaluation.mae)


@every_case
def test_it_infers_and_samples_on_a_gpu(case):
    (data, options), _ = CASES[case]
    model = options["model"]
    with simulated_gpu():
        run = abpkit.train(data, epochs=1, out="run", **options)
        assert core(run.model).latents.is_cuda
        abpkit.train(data, resume=True, epochs=2, out="run")
        result = abpkit.infer("run", data, samples=1, out="new")
        assert result.latents.shape == run.latents.shape
        assert np.isfinite(result.scores).all()
        assert abpkit.evaluate("run", data, seed=1).mae > 0
        there, here = (abpkit.load("run", device=d).decode(run.latents) for d in ("cuda", "cpu"))
        np.testing.assert_allclose(there, here, atol=0.02)
        if model in CANNOT_SAMPLE:
            with pytest.raises(abpkit.AbpError, match="--samples"):
                abpkit.synthesize("run")
            return
        for order in (SMALL_OUTPUT.get(model, {"count": 2}), {"latents": run.latents}):
            assert np.isfinite(abpkit.synthesize("run", **order).values).all()
