"""A user's own module: trained here, or trained elsewhere and wrapped."""

import copy

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.testing import assert_close

import abpkit
from abpkit.kinds.objects.example import draw_scenes
from helpers import assert_same_tensors
from own_parts import dcgan, perceptron

MODULES = {
    "perceptron": perceptron,
    "sigmoid": lambda d: perceptron(d, (3, 16, 16), nn.Sigmoid()),
    "dcgan": dcgan,
    "flat and double": lambda d: perceptron(d, (768,)).double(),
}


@pytest.mark.parametrize("kind", MODULES)
def test_a_module_trains_in_place_and_is_f_itself(kind, rng):
    pictures, module = draw_scenes(96, 16, rng), MODULES[kind](6)
    run = abpkit.train(pictures, generator=module, latent_dim=6, epochs=130)
    assert run.evaluation.mae < run.evaluation.baseline_mae
    latents = torch.from_numpy(run.latents).to(next(module.parameters()))
    own = module(latents[..., None, None] if kind == "dcgan" else latents).detach()
    own = own.view(-1, 3, 16, 16).clamp(0, 1).movedim(1, -1)
    np.testing.assert_allclose(run.model.decode(run.latents), own, atol=1e-5)
    np.testing.assert_allclose(run.recovered, own, atol=1e-5)


def test_a_module_learns_a_table_in_any_units_and_frozen_weights_stay(rng):
    table = 1000 + 50 * rng.normal(size=(200, 2)) @ rng.normal(size=(2, 8))
    module, missing = perceptron(2, (8,)), rng.random(table.shape) < 0.2
    frozen = module[0].bias.requires_grad_(False).clone()
    options = {"model": "vector", "latent_dim": 2, "epochs": 150, "sampler": "joint"}
    run = abpkit.train(table, mask=missing, generator=module, **options)
    assert np.abs(run.recovered - table)[missing].mean() < 0.2 * table.std(0).mean()
    assert module[0].bias.equal(frozen)
    assert not module[0].bias.requires_grad


def test_a_checkpoint_stores_no_code_and_says_what_to_give_again(scenes, abp):
    module = dcgan(3)
    options = {"latent_dim": 3, "epochs": 2, "out": "run"}
    run = abpkit.train(scenes, generator=module, **options)
    file = run.model.save("model.safetensors")
    with pytest.raises(abpkit.AbpError, match=r"<Sequential>.*load\(path, generator=\.\.\.\)"):
        abpkit.load(file)
    assert "stores no code" in abp("synthesize", "run").stderr
    other = perceptron(3)
    before = copy.deepcopy(other.state_dict())
    with pytest.raises(abpkit.AbpError, match="generator= differs"):
        abpkit.load(file, generator=other)
    assert_close(other.state_dict(), before)
    again = abpkit.load(file, generator=dcgan(3))
    np.testing.assert_array_equal(again.decode(run.latents), run.model.decode(run.latents))

    run.model.save("copy")
    for out in ("run", "copy"):
        abpkit.train(scenes, generator=dcgan(3), resume=True, epochs=4, out=out)
    assert_same_tensors("run", "copy")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"generator": perceptron(5)}, r"shape \[2, 100\].*latent_dim"),
        ({"generator": perceptron(5, (1, 16, 16)), "latent_dim": 5}, r"needs \[3, 16, 16\]"),
        ({"generator": nn.Linear}, "it is a class"),
        ({"generator": 3}, "not a torch.nn.Module"),
        ({"generator": perceptron(5).requires_grad_(False), "latent_dim": 5}, "abpkit.wrap"),
        ({"prior": nn.ReLU()}, "not an abpkit.plugin.Prior"),
    ],
)
def test_a_part_that_does_not_fit_is_named(scenes, options, cause):
    with pytest.raises(abpkit.AbpError, match=cause):
        abpkit.train(scenes, epochs=1, **options)


@pytest.fixture
def gan():
    """Its pictures span [-1, 1], and are noise to any interpolation."""
    module = dcgan(6)
    with torch.no_grad():
        for _ in range(60):
            module(torch.randn(64, 6, 1, 1))
        module[-2].weight.mul_(3)
        pictures = module.eval()(torch.randn(12, 6, 1, 1)).movedim(1, -1).numpy()
    return module.train(), pictures


def test_a_wrapped_generator_fills_its_own_pictures_and_is_left_unchanged(gan, rng):
    (module, pictures), missing = gan, rng.random((12, 16, 16)) < 0.7
    before, model = copy.deepcopy(module.state_dict()), abpkit.wrap(module, latent_dim=6)
    result = abpkit.infer(model, pictures, mask=missing, samples=2)
    assert np.abs(result.recovered - pictures)[missing].mean() < 0.1 * pictures.std()
    np.testing.assert_allclose(result.recovered[~missing], pictures[~missing], atol=1e-6)
    assert np.abs(model.decode(result.latents) - pictures).mean() < 0.15 * pictures.std()
    on_unit_interval = abpkit.infer(model, pictures / 2 + 0.5, mask=missing).recovered
    assert np.abs(2 * on_unit_interval - 1 - pictures).mean() < 0.1 * pictures.std()
    assert_close(module.state_dict(), before, atol=0, rtol=0)
    assert module.training
    assert all(weight.requires_grad and weight.grad is None for weight in module.parameters())


def test_a_wrapped_generator_decodes_readings_samples_and_is_saved(gan):
    (module, pictures), matrix = gan, torch.randn(768, 60)

    def sense(signals):
        return signals.flatten(1) @ matrix

    model = abpkit.load(abpkit.wrap(module, 6).save("gan"), generator=dcgan(6))
    result = abpkit.infer(model, sense(torch.from_numpy(pictures).movedim(-1, 1)), obs=sense)
    assert np.median(np.abs(result.recovered - pictures)) < 0.1 * pictures.std()
    assert abpkit.synthesize(model, count=4, out="more.png").values.min() < -0.5
    assert Image.open("more.png").size == (32, 32)


def test_a_wrapped_decoder_of_rows_gives_the_closed_form_posterior_mode():
    class Vae(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(3, 9)

        def decode(self, latents):
            return 100 + 20 * self.layer(latents)

    vae, latents = Vae(), torch.randn(10, 3)
    found = abpkit.infer(abpkit.wrap(vae.decode, 3, sigma=0.01), vae.decode(latents)).latents
    np.testing.assert_allclose(found, latents, atol=0.02)
