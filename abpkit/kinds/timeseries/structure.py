"""Choose what a feature's next value may depend on: which lags, and which other features."""

import math

import torch
from torch import Tensor

NEAR_LAGS = (1, 2, 3, 4, 6, 12)
NEAR_LAGS_OF_MANY = (1, 2, 3)  # Each lag costs a weight for every pair of features.
MANY_FEATURES = 48
MOST_NUMBERS = 160  # In one block.
MOST_INDICATORS = 24  # In a block of their own, if they do not fit beside the numbers.
LEAST_ECHO = 0.3  # The autocorrelation of the changes, at a period that is found in the data.
LEAST_SHARE = 0.25  # Of the steps, which must have a lag behind them.
TRIED_STEPS = 2**14


def block_sizes(n_numbers: int, n_indicators: int) -> list[list[int]]:
    """For the numbers, and then for the indicators, unless one block holds them all."""
    if n_numbers + n_indicators <= MANY_FEATURES:
        return [[n_numbers + n_indicators]]
    return [_even_parts(n_numbers, MOST_NUMBERS), _even_parts(n_indicators, MOST_INDICATORS)]


def _even_parts(total: int, most: int) -> list[int]:
    count = math.ceil(total / most)
    return [(total + index) // count for index in range(count)]


def related_blocks(values: Tensor, sizes: list[list[int]]) -> list[Tensor]:
    """Each block is the first feature that is left, and those that change most like it."""
    changes = values[:TRIED_STEPS].diff(dim=0).cpu()
    changes = changes / changes.norm(dim=0).clamp(min=1e-12)
    blocks = []
    first = 0
    for group in sizes:
        left = torch.arange(first, first + sum(group))
        first += sum(group)
        for size in group:
            likeness = (changes[:, left[0]] @ changes[:, left]).abs()
            ranked = left[likeness.argsort(descending=True, stable=True)]
            blocks.append(ranked[:size].sort().values.to(values.device))
            left = ranked[size:].sort().values
    return blocks


def find_period(values: Tensor) -> int:
    """The shortest lag at which the changes repeat about as well as at any. 0 if they do not."""
    changes = values[:TRIED_STEPS].diff(dim=0).cpu()
    count = len(changes)
    if count < 12:
        return 0
    changes = changes - changes.mean(0)
    power = torch.fft.rfft(changes, 2 * count, dim=0).abs().square()
    echoes = torch.fft.irfft(power, dim=0)[: count // 3 + 2]
    echoes = (echoes / echoes[0].clamp(min=1e-12)).mean(1)
    is_peak = (echoes[1:-1] > echoes[:-2]) & (echoes[1:-1] >= echoes[2:])
    heights = (echoes[1:-1] * is_peak)[2:]
    least = max(LEAST_ECHO, 0.8 * float(heights.max()))
    return 3 + int((heights >= least).nonzero()[0]) if heights.max() >= least else 0


def choose_lags(period: int, n_features: int, ages: Tensor) -> Tensor:
    """The near ones, a period with its neighbours, and two periods."""
    is_wide = n_features > MANY_FEATURES
    lags = set(NEAR_LAGS_OF_MANY if is_wide else NEAR_LAGS)
    if period:
        lags |= {period, period + 1} | (set() if is_wide else {period - 1, 2 * period})
    usable = [lag for lag in sorted(lags) if lag == 1 or (ages >= lag).float().mean() > LEAST_SHARE]
    return ages.new_tensor(usable)
