"""Augmented copies, and the penalty on f."""

import torch
from torch.testing import assert_close

from abpkit.learning.augmentation import RandomAffine, mirroring_helps
from abpkit.learning.penalties import total_variation
from helpers import (
    seeded,
)


def test_an_augmentation_is_undone_to_within_a_pixel():
    ramp = torch.linspace(0, 0.5, 48)
    pictures, keys = (ramp[:40, None] + ramp).expand(12, 3, -1, -1), torch.arange(12)
    augmentation = RandomAffine((3, 40, 48), 2, 6, mirrored=True, tinted=True, seed=0)
    copies = augmentation.apply(pictures, keys)
    assert copies[:4].equal(torch.cat([pictures[:2], pictures[:2].flip(3)]))
    assert (copies - pictures)[4:].abs().mean((1, 2, 3)).min() > 0.005
    rows = torch.randperm(12)
    undone = augmentation.undoing(keys)(copies[rows], rows)
    assert (undone - pictures)[..., 8:-8, 8:-8].abs().max() < 2.1 * ramp[1]


def test_mirroring_is_chosen_only_for_data_that_has_no_handedness():
    handed = (torch.randn(200, 4) @ torch.randn(4, 64)).view(-1, 1, 8, 8)
    handed += 0.3 * torch.randn(handed.shape)
    assert not mirroring_helps(handed, seeded())
    assert mirroring_helps(torch.cat([handed[:100], handed[100:].flip(3)]), seeded())


def test_the_penalty_adds_the_gradient_of_the_total_variation():
    pictures, gradient = torch.randn(2, 3, 5, 7, requires_grad=True), torch.randn(2, 3, 5, 7)
    variation = sum(pictures.diff(dim=axis).abs().sum() for axis in (2, 3))
    expected = gradient + torch.autograd.grad(0.3 * variation, pictures)[0]
    assert_close(total_variation(0.3, pictures.detach(), gradient), expected)
