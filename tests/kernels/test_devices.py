"""What can be shown of the GPU path with no GPU, and what needs one."""

import dataclasses
import importlib
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import abpkit
from abpkit.api import supervisor
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.learning.algorithm import Trainer
from abpkit.recipes.presets import PRESETS
from abpkit.runtime.devices import Runtime
from abpkit_kernels import Kernels

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
presets = pytest.mark.parametrize("preset", ["fast", "paper"])


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles(target, tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, Path(__file__).with_name("compile_all.py"), target]
    sizes = json.loads(subprocess.check_output(command, env=environment))
    assert len(sizes) == len(dataclasses.fields(Kernels)) - 1
    assert min(sizes.values()) > 1000


class NeverWaiting(TorchDispatchMode):
    """Fails where a GPU would fail or be waited for. A meta tensor has no value to copy back."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        tensors = [x for x in tree_leaves((arguments, keywords)) if torch.is_tensor(x) and x.ndim]
        assert len({tensor.device for tensor in tensors}) <= 1, function
        if tensors and keywords.get("device") not in (None, tensors[0].device):
            assert keywords.get("non_blocking"), function
        assert not (str(function).startswith("aten._linalg") and tensors[0].is_meta), function
        return function(*arguments, **keywords)


@pytest.mark.parametrize(
    "options",
    [
        {"obs": "masked:p0.5"},
        {"obs": "masked:p0.5", "latent_dim": 10, "epochs": 24},
        {"obs": "masked:p0.5", "preset": "paper", "steps": 2},
        {"obs": "projected:k9", "sampler": "mala"},
        {"obs": "masked:m4+categorical:3", "sampler": "hmc"},
        {"obs": "coloured:2", "learn_sigma": True},
        {"model": "dynamic", "obs": "bernoulli"},
        {"model": "texture"},
    ],
    ids=str,
)
def test_the_loop_on_a_fake_device_never_waits_for_the_host(scenes, options, monkeypatch):
    model = abpkit.train(scenes[:4], **{"size": 8, "latent_dim": 2, "epochs": 1} | options).model
    shape = model.observation.sensor(torch.zeros(4, 3, 8, 8)).shape
    if options.get("epochs"):  # This one's data is too large for the device.
        monkeypatch.setattr("abpkit.data.stack.MEMORY_BYTES", 1)
    store = Store([Measurements(torch.zeros(shape), torch.ones(shape, dtype=torch.bool))])
    model.settings = dataclasses.replace(model.settings, epochs=1000, hold=0)
    meta = torch.device("meta")
    trainer = Trainer(model.place(Runtime(meta)), store.to(meta))
    with NeverWaiting(), torch.no_grad():
        assert [energy.is_meta for energy in itertools.islice(trainer.run(), 3)] == [True] * 3


def test_values_are_read_only_at_log_points(scenes, monkeypatch):
    class Reads(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            if str(function).startswith(("aten._local_scalar", "aten.nonzero", "aten._linalg")):
                reads.add(model.record.step)
            return function(*arguments, **(keywords or {}))

    monkeypatch.setattr(supervisor, "REPORT_SECONDS", 1e9)
    model = abpkit.train(scenes, size=8, latent_dim=2, epochs=1).model
    model.settings, reads, logged = dataclasses.replace(model.settings, epochs=120), set(), []
    trainer = Trainer(model, Store([Measurements(torch.rand(24, 3, 8, 8))]))
    with Reads(), torch.no_grad():
        supervisor.supervise(trainer, None, lambda progress: logged.append(progress.step))
    assert logged == [2, 51, 101, 120]
    assert reads == set(logged)


def test_the_benchmark_for_gpus_runs(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    fused = importlib.import_module("fused")
    cases = fused.cases("cuda" if torch.cuda.is_available() else "cpu", batch=2, side=4, d=3)
    rows = list(fused.timed(cases, calls=1, compiler=lambda twin: twin))
    assert len(rows) == 2 * len(list(fused.counted())) == 2 * (len(dataclasses.fields(Kernels)) - 1)


@presets
@pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels are compiled here")
def test_the_interpreter_trains_like_the_twins_and_says_that_it_is_slow(
    scenes, preset, monkeypatch
):
    monkeypatch.setitem(PRESETS[preset]["linear"], "averaged_steps", 2)
    pytest.importorskip("triton")
    options = {"model": "linear", "obs": "masked:p0.3", "latent_dim": 2, "epochs": 2}
    table = scenes[:3, 8, :5, 0].astype(float)
    options |= {"preset": preset, "sampler": "langevin", "steps": 2}
    with pytest.warns(abpkit.AbpWarning, match="slow"):
        fused = abpkit.train(table, backend="triton", **options)
    assert fused.model.runtime.kernels.name == "triton"
    np.testing.assert_allclose(fused.latents, abpkit.train(table, **options).latents, atol=1e-3)


def test_bfloat16_stays_close_to_float32(run):
    model = abpkit.load(run, device="cpu")
    with torch.no_grad():
        low, full = (
            model.place(Runtime(bfloat16=flag)).generator(model.latents) for flag in (True, False)
        )
    assert 0 < (low - full).abs().mean() < 0.005


@needs_gpu
@presets
def test_a_gpu_trains_alike_with_kernels_and_with_twins(scenes, preset):
    options = {"obs": "masked:p0.5", "size": 16, "epochs": 5, "preset": preset, "device": "cuda"}
    fused, plain = (abpkit.train(scenes, backend=name, **options) for name in ("auto", "torch"))
    assert fused.model.runtime.kernels.name == "triton"
    assert fused.evaluation.mae == pytest.approx(plain.evaluation.mae, rel=0.02)


@needs_gpu
@pytest.mark.parametrize("model", ["object", "texture", "sound", "dynamic", "linear", "vector"])
def test_a_checkpoint_from_a_gpu_opens_on_a_cpu(model):
    abpkit.train(model=model, obs="masked:p0.3", epochs=2, device="cuda", out="run")
    there, here = (abpkit.synthesize("run", device=name).values for name in ("cuda", "cpu"))
    np.testing.assert_allclose(there, here, atol=0.02)
