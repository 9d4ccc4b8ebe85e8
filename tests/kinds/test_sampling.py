"""Fields of any size, and paths through the space of Z."""

import numpy as np
import pytest
import torch
from PIL import Image

import abpkit
from abpkit.kinds.objects.paths import slerp
from abpkit.model import field
from abpkit.plugin import Layout
from abpkit.runtime.seeds import stream
from abpkit_plugins.priors.patches import Patches
from helpers import (
    built,
)


@pytest.mark.parametrize("name", ["texture", "sound", "paper-texture", "paper-sound"])
def test_tiles_leave_no_seam_and_a_field_wraps_exactly(name, monkeypatch):
    axes = 2 if "texture" in name else 1
    generator = built(name, (2, *[16] * axes), 3).eval().requires_grad_(False)
    latents, size = torch.randn(3, *[3] * axes), [3 * generator.stride] * axes
    whole = generator.render(latents, size)
    monkeypatch.setattr(field, "TILE_VALUES", 1)
    tolerance = {"atol": 1e-4 * float(whole.std()), "rtol": 0}
    torch.testing.assert_close(generator.render(latents, size), whole, **tolerance)
    moved = generator.render(latents.roll(1, -1), size)
    torch.testing.assert_close(moved, whole.roll(generator.stride, -1), **tolerance)


def test_a_draw_of_a_field_keeps_large_things_whole_in_a_new_layout():
    fields, prior = torch.randn(1, 3, 27, 27), Patches()
    prior.prepare(Layout((3, 27, 27)), stream(0))
    prior.fit(fields, torch.ones(3))
    drawn = prior.sample((1, 3, 48, 48), stream(1))

    def kept(side):
        windows = (torch.nn.functional.unfold(x, side)[0].T for x in (drawn, fields))
        return (torch.cdist(*windows).amin(1) < 0.3 * (3 * side**2) ** 0.5).float().mean()

    assert kept(7) > 0.05
    assert kept(24) == 0


def test_slerp_turns_evenly_on_the_sphere():
    path, angles = slerp(torch.tensor([2.0, 0]), torch.tensor([0, 2.0]), 4), torch.arange(4) / 6
    expected = 2 * torch.stack([(torch.pi * angles).cos(), (torch.pi * angles).sin()], 1)
    torch.testing.assert_close(path, expected)


def test_an_interpolation_has_its_examples_at_the_corners(run, scenes):
    Image.fromarray(scenes[7]).save("seven.png")
    panel = abpkit.synthesize(run, interpolate=["03", 5, "1", "seven.png"], grid=5).values
    distances = np.abs(panel[[0, 4, 20, 24], None] - scenes / 255).mean((2, 3, 4))
    assert list(distances.argmin(1)) == [3, 5, 1, 7]
    assert len(abpkit.synthesize(run, interpolate=[0, 1]).values) == 9


def test_a_grid_covers_the_plane_from_minus_two_to_two(scenes):
    model = abpkit.train(scenes, size=16, latent_dim=2, epochs=5).model
    panel = abpkit.synthesize(model, grid=9, out="panel.png").values
    np.testing.assert_allclose(
        panel[[0, 8, 40]], model.decode([[-2, -2], [2, -2], [0, 0]]), atol=1e-5
    )
    assert Image.open("panel.png").size == (144, 144)
