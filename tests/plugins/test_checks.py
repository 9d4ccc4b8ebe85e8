"""The contract checks pass parts that work, and say what is wrong with those that do not."""

import pytest
import torch
from torch import nn

from abpkit.plugin import Contents, Sensor
from abpkit.testing import check_format, check_generator, check_observation, check_prior
from abpkit_plugins.formats.npy import Npy
from abpkit_plugins.generators.texture import Texture
from own_parts import Poisson, Rolled, Scaled, Shifted, dcgan, rolled


@pytest.mark.parametrize("peak", [1, 20, 1000])
def test_a_poisson_likelihood_passes(peak):
    check_observation(Poisson(peak))
    check_observation(["masked:p0.5", Poisson(peak)])
    wrong = Poisson(peak)
    wrong.energy_and_gradient = lambda *given: [
        2 * x for x in Poisson(peak).energy_and_gradient(*given)
    ]
    with pytest.raises(AssertionError, match="gradient is wrong"):
        check_observation(wrong)


def test_a_prior_with_parameters_passes_only_with_its_normalising_constant():
    check_prior(Shifted())
    check_prior(Scaled())

    class Unnormalised(Scaled):
        def energy(self, latents, neighbours):
            return super().energy(latents, neighbours) - self.log_scale.sum()

    with pytest.raises(AssertionError, match="normalising constant"):
        check_prior(Unnormalised())


def test_a_sensor_may_differ_by_example_but_not_by_place():
    check_observation(Rolled())
    check_observation(rolled, acquisition=torch.arange(4))

    class ByPlace(Sensor):
        def forward(self, signals):
            return rolled(signals, torch.arange(len(signals)))

    with pytest.raises(AssertionError, match="place in the batch"):
        check_observation(ByPlace())


def test_a_sensor_for_grey_pictures_is_probed_with_those():
    check_observation(lambda x: torch.fft.fft2(nn.functional.conv2d(x, torch.ones(1, 1, 3, 3))))
    with pytest.raises(AssertionError, match="adjoint"):
        check_observation(torch.square)


def test_a_generator_must_fit_and_a_field_must_tile():
    check_generator(dcgan(4), (3, 16, 16))
    with pytest.raises(AssertionError, match=r"needs \[3, 16, 12\]"):
        check_generator(dcgan(4))
    short = Texture()
    short.reach, short.margin = 1, 3
    with pytest.raises((AssertionError, RuntimeError)):
        check_generator(short)


def test_a_format_must_give_back_what_it_was_given():
    class Rounding(Npy):
        def read(self, path):
            return Contents(super().read(path).values.round())

    with pytest.raises(AssertionError, match="changes the values"):
        check_format(Rounding())
