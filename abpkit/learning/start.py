"""Where training starts: a first guess at the signals, and from it the first Z."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.learning.augmentation import Augmentation
from abpkit.model.model import GenerativeModel
from abpkit.model.summary import cells

SAMPLE_VALUES = 2**25  # Principal components are those of so many: 2,730 pictures of 64×64.


@dataclass
class Guesses:
    """What `fill` makes of the examples, which have so many `values` each, a part at a time."""

    store: Store
    parts: list[slice]
    fill: Callable[[Measurements], Tensor]
    values: int

    @cached_property
    def sample(self) -> Tensor:
        stride = math.ceil(len(self.store) * self.values / SAMPLE_VALUES)
        # Strided as it is read: a view of each part would keep all of the data in memory.
        strided = (slice(rows.start, rows.stop, stride) for rows in self.parts)
        return torch.cat([self.fill(self.store[rows]) for rows in strided])

    def __getitem__(self, rows: slice) -> Tensor:
        at_hand = len(self.sample) == len(self.store)
        return self.sample[rows] if at_hand else self.fill(self.store[rows])


def start_latents(
    model: GenerativeModel,
    guesses: Guesses,
    augmentation: Augmentation,
    mean: Tensor,
    basis: Tensor,
) -> None:
    """Z is the whitened scores of each copy on some principal components."""
    generator = model.generator
    count = len(guesses.store)
    shard = guesses.store.shard
    factors = model.latents.movedim(1, -1)[..., : len(basis)]
    copies = len(model.latents) // count
    keys = shard.keys(copies).to(factors.device)
    for part in guesses.parts:
        filled = guesses[part]
        for copy in range(copies):
            rows = slice(part.start + copy * count, part.stop + copy * count)
            signals = augmentation.apply(filled, keys[rows])
            factors[rows] = (cells(generator, signals, copy) - mean) @ basis.T
    spread = (shard.group.sum(factors.flatten(0, -2).square().mean(0)) / shard.group.size).sqrt()
    factors /= spread
    if not generator.logits:  # Principal components of the values say nothing of their logits.
        generator.start_from(mean, spread[:, None] * basis)
