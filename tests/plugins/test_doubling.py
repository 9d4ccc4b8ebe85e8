"""Winograd's method gives what a plain transposed convolution gives."""

import numpy as np
import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import abpkit
from abpkit_plugins.generators import _doubling as doubling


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


def test_a_fused_optimiser_leaves_no_stale_filters():
    layer, inputs = doubling.Doubling(8, 16), torch.randn(16, 8, 4, 4)
    layer.requires_grad_(False)(inputs)
    layer.requires_grad_(True)(inputs).sum().backward()
    torch.optim.AdamW(layer.parameters(), 0.1, fused=True).step()
    exact = functional.conv_transpose2d(inputs, layer.weight, layer.bias, 2, 2, 1)
    assert_close(layer.requires_grad_(False)(inputs), exact, atol=1e-4, rtol=1e-4)
