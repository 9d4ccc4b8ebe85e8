"""What can be shown of the GPU path with no GPU, and what needs one."""

import contextlib
import dataclasses
import functools

import numpy as np
import pytest
import torch

import abpkit
import abpkit_kernels
from abpkit.kinds import kind_named
from abpkit.runtime import devices as runtime
from abpkit.runtime.devices import Runtime
from abpkit.runtime.distributed import local_device
from abpkit_kernels import TWINS
from helpers import (
    TINY,
    core,
)

REAL_TEST_FOR_BFLOAT16 = runtime._cpu_has_bfloat16  # The session's fixture replaces it.
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
presets = pytest.mark.parametrize("preset", ["fast", "paper"])


@presets
@pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels are compiled here")
def test_the_interpreter_trains_like_the_twins_and_says_that_it_is_slow(
    scenes, preset, monkeypatch
):
    monkeypatch.setitem(kind_named("linear").defaults[preset], "averaged_steps", 2)
    pytest.importorskip("triton")
    options = {"model": "linear", "obs": "masked:p0.3", "latent_dim": 2, "epochs": 2}
    table = scenes[:3, 8, :5, 0].astype(float)
    options |= {"preset": preset, "sampler": "langevin", "steps": 2}
    with pytest.warns(abpkit.AbpWarning, match="slow"):
        fused = abpkit.train(table, backend="triton", **options)
    assert core(fused.model).runtime.kernels.name == "triton"
    np.testing.assert_allclose(fused.latents, abpkit.train(table, **options).latents, atol=1e-3)


def test_bfloat16_stays_close_to_float32(run):
    model, outputs = core(abpkit.load(run, device="cpu")), []
    for flag in (True, False):
        model.place(Runtime(bfloat16=flag))
        outputs.append(model.generator(model.latents).detach())
    assert 0 < (outputs[0] - outputs[1]).abs().mean() < 0.005


@needs_gpu
@presets
def test_a_gpu_trains_alike_with_kernels_and_with_twins(scenes, preset):
    options = {"obs": "masked:p0.5", "size": 16, "epochs": 5, "preset": preset, "device": "cuda"}
    fused, plain = (abpkit.train(scenes, backend=name, **options) for name in ("auto", "torch"))
    assert core(fused.model).runtime.kernels.name == "triton"
    assert fused.evaluation.mae == pytest.approx(plain.evaluation.mae, rel=0.02)


@needs_gpu
@pytest.mark.parametrize("model", ["object", "texture", "sound", "dynamic", "linear", "vector"])
def test_a_checkpoint_from_a_gpu_opens_on_a_cpu(model):
    abpkit.train(model=model, obs="masked:p0.3", epochs=2, device="cuda", out="run")
    there, here = (abpkit.synthesize("run", device=name).values for name in ("cuda", "cpu"))
    np.testing.assert_allclose(there, here, atol=0.02)


def test_no_more_threads_run_than_cores_are_allowed(monkeypatch, tmp_path):
    before = torch.get_num_threads()
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (tmp_path / "cpu.max").write_text("90000 100000\n")
    monkeypatch.setattr(runtime, "CGROUP", tmp_path)
    try:
        torch.set_num_threads(4)
        runtime.choose_runtime("cpu")
        assert torch.get_num_threads() == 1
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("features", [{}, {"avx512_bf16": True}, {"amx_bf16": True}])
def test_precision_follows_the_processor(features, monkeypatch):
    monkeypatch.setattr(runtime, "_cpu_has_bfloat16", REAL_TEST_FOR_BFLOAT16)
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: features)
    assert runtime.choose_runtime("cpu").bfloat16 == bool(features)


def test_training_in_bfloat16_recovers_as_well_as_in_float32(scenes, monkeypatch):
    errors = []
    for flag in (True, False):
        monkeypatch.setattr(runtime, "_cpu_has_bfloat16", lambda flag=flag: flag)
        run = abpkit.train(scenes, obs="masked:p0.5", device="cpu", **TINY | {"epochs": 30})
        errors.append(run.evaluation.generator_mae)
    assert errors[0] != errors[1]
    assert errors[0] == pytest.approx(errors[1], rel=0.03)


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: True)


def test_a_gpu_is_chosen_by_number_and_gets_bfloat16(two_gpus, monkeypatch):
    chosen = runtime.choose_runtime("cuda:1", "torch")
    assert (chosen.device, chosen.bfloat16) == (torch.device("cuda", 1), True)
    with pytest.raises(abpkit.AbpError, match=r"no such GPU\. Give cuda:0 to cuda:1"):
        runtime.choose_runtime("cuda:2")
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert [local_device(name) for name in ("auto", "cuda:0", "cpu")] == ["cuda:1", "cuda:0", "cpu"]


def test_where_triton_cannot_build_it_is_tried_once_and_the_twins_serve(two_gpus, monkeypatch):
    pytest.importorskip("triton")
    tries, ones = [], torch.ones

    def fail(*arguments):
        tries.append(arguments)
        raise RuntimeError("Failed to find C compiler.")

    broken = dataclasses.replace(TWINS, name="triton", masked_residual=fail)
    monkeypatch.setattr(abpkit_kernels, "triton_kernels", lambda: broken)
    monkeypatch.setattr(torch, "ones", lambda *shape, device: ones(*shape))
    fresh = functools.cache(abpkit_kernels.why_triton_fails.__wrapped__)
    monkeypatch.setattr(abpkit_kernels, "why_triton_fails", fresh)
    with pytest.warns(abpkit.AbpWarning, match="C compiler.*twins are used"):
        assert runtime.choose_runtime().kernels is TWINS
    with pytest.raises(abpkit.AbpError, match=r"--backend triton: .*C compiler"):
        runtime.choose_runtime(backend="triton")
    assert len(tries) == 1


def test_the_callers_random_streams_are_left_alone(scenes, monkeypatch):
    reseeded, before = [], torch.get_rng_state()
    monkeypatch.setattr(torch.cuda, "manual_seed_all", reseeded.append)
    abpkit.synthesize(abpkit.train(scenes, **TINY | {"epochs": 1}).model)
    assert (reseeded, torch.get_rng_state().equal(before)) == ([], True)
