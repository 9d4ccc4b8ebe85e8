"""The uncertainty of a series that is read only now and then, such as daily in an hourly log.

Its shocks are never seen, so the autoregression learns them from its own fills, and finds them far
too small. Its deviations are drawn from what its readings do show: how much they vary in all, and
how much from one to the next.
"""

import math

import scipy  # Its parts load when they are first used, and each takes a while.
import torch
from torch import Tensor

from abpkit.signals.interpolation import linear_in_time

MOST_ADJACENT = 0.25  # In a sparse series, a smaller share of the readings follow another.
FEWEST_READINGS = 4
LEAST_CORRELATION = 0.05
BEYOND_CHANCE = 2.0  # In standard errors.


def sparse_features(seen: Tensor) -> list[int]:
    """Those of [steps, features] that are read only now and then."""
    counts = seen.sum(0)
    is_sparse = (seen[1:] & seen[:-1]).sum(0) < MOST_ADJACENT * counts
    return list((is_sparse & (counts >= FEWEST_READINGS)).nonzero()[:, 0].tolist())


def sparse_deviation(values: Tensor, seen: Tensor, ages: Tensor, rng: torch.Generator) -> Tensor:
    """What straight lines would miss of a series like one feature's. Each tensor is [steps].

    That series is white noise plus an Ornstein-Uhlenbeck process, x[t] = a x[t - 1] + e[t].
    """
    values, seen, ages = values.cpu().double(), seen.cpu(), ages.cpu()
    steps = seen.nonzero()[:, 0]
    readings = values[steps]
    near, far = (_semivariance(readings, steps, ages, lag) for lag in (1, 2))
    # A random walk would have far = 2 near. What is clearly lacking of that is noise.
    noise = 2 * near - far - 2 * BEYOND_CHANCE * near / math.sqrt(len(steps))
    noise = min(max(noise, 0.0), near)
    variance = max(float(readings.var()), near) - noise
    correlation = max(1 - (near - noise) / max(variance, 1e-12), LEAST_CORRELATION)
    memory = correlation ** (1 / float(steps.diff().median()))
    shocks, white = torch.randn(2, len(values), generator=rng, dtype=torch.float64)
    shocks[1:] *= math.sqrt(1 - memory**2)
    slow = torch.from_numpy(scipy.signal.lfilter([1], [1, -memory], shocks.numpy()))
    path = math.sqrt(variance) * slow + math.sqrt(noise) * white
    return path - linear_in_time(path, seen, torch.arange(len(path)).double(), ages)


def _semivariance(readings: Tensor, steps: Tensor, ages: Tensor, lag: int) -> float:
    """Half the mean square change over so many readings of one history."""
    is_pair = steps[lag:] - steps[:-lag] <= ages[steps[lag:]]
    changes = (readings[lag:] - readings[:-lag])[is_pair]
    return float(changes.square().mean() / 2 if len(changes) else readings.var())
