"""Counter-based normal noise: the twin of what the Langevin kernel draws.

Each number is a pure function of (seed, counter, example's key, position). So the noise has no
state to save, and an example gets the same noise in any batch, process or backend.
"""

import math

import torch
from torch import Tensor

# The constants of Philox-4x32-10 (Salmon et al. 2011).
_ROUNDS = 10
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_WORD = 0xFFFFFFFF


Word = int | Tensor  # A 63-bit number. A compiled graph needs it as an int64 tensor of no axes.


def philox(seed: Word, counters: tuple[Tensor, Tensor, Tensor, Tensor]) -> tuple[Tensor, ...]:
    """Four random 32-bit words for four counter words. All are held in int64 tensors."""
    c0, c1, c2, c3 = counters
    k0, k1 = seed & _WORD, seed >> 32 & _WORD
    for _ in range(_ROUNDS):
        # A product may wrap around in int64; its 64 bits are right all the same.
        p0, p2 = c0 * _MULTIPLIERS[0], c2 * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (p2 >> 32 ^ c1 ^ k0) & _WORD, p2, (p0 >> 32 ^ c3 ^ k1) & _WORD, p0
        k0, k1 = (k0 + _KEY_STEPS[0]) & _WORD, (k1 + _KEY_STEPS[1]) & _WORD
    return c0, c1 & _WORD, c2, c3 & _WORD


def uniform(keys: Tensor, length: int, seed: Word, counter: Word) -> Tensor:
    """[len(keys), length] draws from the open interval (0, 1)."""
    group = torch.arange(math.ceil(length / 4), device=keys.device)[None]
    key = keys[:, None] & _WORD
    count = torch.zeros_like(key) + counter
    step = count & _WORD, count >> 32
    words = torch.stack(philox(seed, (group, key, *step)), -1).flatten(1)[:, :length]
    # 23 bits and a half are exact in float32, so neither 0 nor 1 can come out.
    return ((words >> 9).float() + 0.5) * 2.0**-23


def normal(keys: Tensor, length: int, seed: Word, counter: Word) -> Tensor:
    """[len(keys), length] draws from N(0, 1), by the Box-Muller transform."""
    pairs = uniform(keys, length + length % 2, seed, counter).unflatten(1, (-1, 2))
    radius, angle = (-2 * pairs[..., 0].log()).sqrt(), math.tau * pairs[..., 1]
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1).flatten(1)[:, :length]
