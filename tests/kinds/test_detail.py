"""The detail that the samples of objects take from the training examples."""

import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import abpkit
from abpkit.kinds.objects.detail import Detail
from helpers import ROOT


def gratings(count, size):
    """Each in its own light, with fine stripes across if it is bright at the left, or else down."""
    down, across = torch.meshgrid(*map(torch.arange, size), indexing="ij")
    kinds, light = torch.arange(count)[:, None, None] % 2, 0.2 * torch.rand(count, 1, 1)
    coarse = 0.4 + light + (0.5 - kinds) * (across / size[1] - 0.5)
    fine = 0.1 * (2 * (down.where(kinds > 0, across) % 2) - 1)
    return coarse[:, None], (coarse + fine)[:, None]


@pytest.mark.parametrize("size", [(64, 64), (64, 128)])
def test_a_smooth_picture_gets_the_detail_that_goes_with_its_layout(size):
    (coarse, sharp), detail = gratings(104, size), Detail()
    detail.fit(sharp[:100], mirrored=False)
    made, alone = coarse[100:].clone(), coarse[101:102].clone()
    detail.add_to(made)
    detail.add_to(alone)
    assert (made - sharp[100:]).abs().mean() < 0.1 * (coarse - sharp).abs().mean()
    torch.testing.assert_close(alone, made[1:2])


def test_samples_have_it_only_if_it_is_asked_for_and_the_data_is_whole(rng):
    pictures = rng.random((100, 12, 16, 3))
    options = {"size": "16x12", "latent_dim": 3, "epochs": 1}
    run = abpkit.train(pictures, out="run", detail="examples", **options)
    made, plain = (
        abpkit.synthesize("run", latents=run.latents[:4], plain=x).values for x in (False, True)
    )
    np.testing.assert_allclose(plain, run.model.decode(run.latents[:4]), atol=1e-5)
    assert np.abs(np.diff(made, axis=2)).mean() > 0.5 * np.abs(np.diff(pictures, axis=2)).mean()
    assert np.abs(made[:, None] - pictures).mean((2, 3, 4)).min() > 0.2  # None is a copy.

    abpkit.train(pictures, out="usual", **options)
    assert not load_file("usual/model.safetensors")["detail.examples"].numel()
    np.testing.assert_array_equal(abpkit.synthesize("usual", latents=run.latents[:4]).values, plain)
    with pytest.warns(abpkit.AbpWarning, match="--detail examples"):
        abpkit.train(pictures, obs="masked:m4", detail="examples", **options)


def test_a_checkpoint_of_0_4_0_goes_on_using_its_examples():
    shutil.unpack_archive(ROOT / "tests/released/format4-detail.zip", "run")
    arrays = np.load("run/arrays.npz")
    np.testing.assert_allclose(
        abpkit.synthesize("run", count=2).values, arrays["samples"], atol=1e-4
    )
    abpkit.train(arrays["data"], out="run", resume=True, epochs=3)
    assert load_file("run/model.safetensors")["detail.examples"].shape == (100, 1, 8, 8)
