import pytest
import torch

from abpkit.validation.calibration import Misses
from abpkit.validation.evidence import Evidence, cross_calibrated

ANY_SCALE = 0, torch.inf
COUNT = 20_000
LEVELS = [0.5, 0.7, 0.9, 0.95]


def normal_misses(scale, noise):
    rng = torch.Generator().manual_seed(0)
    spreads = 0.5 + torch.rand(COUNT, generator=rng)
    deviations = ((scale * spreads).square() + noise).sqrt()
    errors = deviations * torch.randn(COUNT, generator=rng)
    channels, gaps = torch.zeros(COUNT, dtype=torch.long), torch.arange(COUNT)
    noises, targets = torch.full_like(errors, noise), torch.full_like(errors, 0.9)
    return Misses(errors, spreads, noises, channels, gaps, targets)


@pytest.mark.parametrize("noise", [0.0, 9.0, 50.0])
def test_normal_errors_are_covered_at_every_level_whatever_their_noise(noise):
    misses = normal_misses(3, noise)
    evidence = Evidence(misses.errors, misses.errors, {}, cross_calibrated(misses, ANY_SCALE))
    assert misses.interval_scale(ANY_SCALE) == pytest.approx(3, rel=0.15)
    assert [evidence.coverage(level) for level in LEVELS] == pytest.approx(LEVELS, abs=0.015)


def test_coverage_is_not_judged_by_the_values_that_chose_the_scale():
    misses = normal_misses(1, 0.0)
    first_fold = slice(COUNT // 10)
    misses.errors[first_fold] *= 1000  # A scale from all would take these in, and cover 90%.
    ratios = cross_calibrated(misses, ANY_SCALE)
    assert (ratios[first_fold] < 1.645).float().mean() < 0.01
