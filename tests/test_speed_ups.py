"""Each faster or leaner way gives what the plain way gives."""

import numpy as np
import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import abpkit
from abpkit.data import stack
from abpkit.data.stack import Stack
from abpkit.generators import doubling
from abpkit.learning import start
from abpkit.runtime import devices as runtime
from test_recovery import TINY, assert_same_tensors


@pytest.mark.parametrize("learning", [False, True])
@pytest.mark.parametrize(
    ("shape", "below"),
    [((17, 24, 4, 4), 16), ((5, 7, 12, 8), 20), ((3, 9, 5, 7), 16), ((2, 8, 5, 3), 3)],
)
def test_doubling_is_a_transposed_convolution_even_after_w_moves(
    shape, below, learning, monkeypatch
):
    monkeypatch.setattr(doubling, "TILES_AT_ONCE", 12)
    layer = doubling.Doubling(shape[1], below).requires_grad_(learning)
    inputs = torch.randn(shape, requires_grad=True)
    for _ in range(2):
        ours = layer(inputs)
        assert ("Winograd" in str(ours.grad_fn.next_functions)) == (
            not learning and shape[2] % 4 == 0
        )
        exact = functional.conv_transpose2d(
            inputs.double(), layer.weight.double(), layer.bias.double(), 2, 2, 1
        ).float()
        leaves, pull = [inputs, layer.weight][: 1 + learning], torch.randn(exact.shape)
        results = ((output, torch.autograd.grad(output, leaves, pull)) for output in (ours, exact))
        assert_close(*results, atol=2e-5, rtol=1e-5)
        with torch.no_grad():
            layer.weight.neg_()


def test_the_papers_preset_trains_alike_with_and_without_winograd(scenes, monkeypatch):
    options, scenes = {"preset": "paper", "size": 16, "epochs": 2, "steps": 3}, scenes[:16]
    fast = abpkit.train(scenes, **options)
    monkeypatch.setattr(doubling, "FEWEST_TILES", 10**9)
    direct = abpkit.train(scenes, **options)
    assert 0 < np.abs(fast.latents - direct.latents).mean() < 0.01 * direct.latents.std()


@pytest.mark.parametrize("memory", [2**20, 100])
def test_a_stack_returns_exactly_what_it_was_given(memory, monkeypatch):
    monkeypatch.setattr(stack, "MEMORY_BYTES", memory)
    grey, colour = torch.randint(256, (9, 1, 4, 4)) / 255, torch.randint(256, (3, 3, 4, 4)) / 255
    assert Stack([grey, colour])._stored().dtype == torch.uint8
    fine = torch.rand(2, 3, 4, 4)
    rows, whole = Stack([grey, colour, fine]), torch.cat([grey.expand(-1, 3, -1, -1), colour, fine])
    assert rows[:].equal(whole)
    assert rows[torch.tensor([13, 0, 9])].equal(whole[[13, 0, 9]])
    assert (rows._file is not None) == (memory == 100)


def test_training_from_the_cache_on_disk_changes_nothing(scenes, monkeypatch):
    abpkit.train(scenes, obs="masked:p0.5", out="memory", **TINY)
    monkeypatch.setattr(stack, "MEMORY_BYTES", 100)
    abpkit.train(scenes, obs="masked:p0.5", out="disk", **TINY)
    assert_same_tensors("memory", "disk")
    monkeypatch.setenv("ABP_CACHE", "nowhere")
    with pytest.raises(abpkit.AbpError, match=r"nowhere: .*ABP_CACHE"):
        abpkit.train(scenes, **TINY)


def test_the_start_holds_no_more_of_the_data_than_its_sample(scenes, monkeypatch):
    monkeypatch.setattr(start, "SAMPLE_VALUES", scenes.size // 4)
    held, first_guess = [], start._first_guess

    def watched(model, store):
        fill = first_guess(model, store)

        def recorded(known):
            held.append(known.values.untyped_storage().nbytes() // known.values[0].nbytes)
            return fill(known)

        return recorded

    monkeypatch.setattr(start, "_first_guess", watched)
    abpkit.train(scenes, **TINY)
    assert held[0] == len(scenes) // 4


def test_no_more_threads_run_than_cores_are_allowed(monkeypatch):
    before = torch.get_num_threads()
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("joblib.cpu_count", lambda: 1)
    try:
        torch.set_num_threads(4)
        runtime.choose_runtime("cpu")
        assert torch.get_num_threads() == 1
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("features", [{}, {"avx512_bf16": True}, {"amx_bf16": True}])
def test_precision_follows_the_processor(features, monkeypatch):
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
