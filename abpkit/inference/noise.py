"""Noise that belongs to an example, and not to its place in a batch or to its process."""

from typing import Self

import torch
from torch import Tensor

from abpkit.core.noise import Draw, KeyedGenerator
from abpkit_kernels.philox import Word


class ExampleNoise(KeyedGenerator):
    """The random numbers of one visit to a minibatch, whose examples each have one of the `keys`.

    A sampler may also draw from it as from any generator. The batch's `place` then keeps it from
    repeating the draws of another batch that has the same seed. In a compiled step, the seed and
    the counter are tensors.
    """

    def __new__(cls, keys: Tensor, seed: Word, place: int = 0) -> Self:
        return super().__new__(cls)

    def __init__(self, keys: Tensor, seed: Word, place: int = 0) -> None:
        if not isinstance(seed, Tensor):
            self.manual_seed(seed ^ place)
        self._keys = keys
        self._seed = seed
        self._drawn = 0

    def next_draw(self) -> Draw:
        return self.next_draws(1)

    def next_draws(self, count: int) -> Draw:
        """The first of so many draws. The others have the counters that follow it."""
        seed = self._seed
        counter = torch.full_like(seed, self._drawn) if isinstance(seed, Tensor) else self._drawn
        self._drawn += count
        return Draw(self._keys, seed, counter)
