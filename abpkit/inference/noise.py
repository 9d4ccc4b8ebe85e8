"""Noise that belongs to an example, and not to its place in a batch or to its process."""

import itertools
from typing import Self

from torch import Tensor

from abpkit.core.noise import Draw, KeyedGenerator


class ExampleNoise(KeyedGenerator):
    """The random numbers of one visit to a minibatch, whose examples each have one of the `keys`.

    A sampler may also draw from it as from any generator. The batch's `place` then keeps it from
    repeating the draws of another batch that has the same seed.
    """

    def __new__(cls, keys: Tensor, seed: int, place: int = 0) -> Self:
        return super().__new__(cls)

    def __init__(self, keys: Tensor, seed: int, place: int = 0) -> None:
        self.manual_seed(seed ^ place)
        self._draws = (Draw(keys, seed, counter) for counter in itertools.count())

    def next_draw(self) -> Draw:
        return next(self._draws)
