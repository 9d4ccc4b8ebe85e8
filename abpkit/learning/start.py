"""Where training starts: a first guess at the signals, and from it the first Z."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from abpkit.core.linalg import principal_components
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.learning.augmentation import Augmentation
from abpkit.model.model import GenerativeModel
from abpkit.model.summary import cells

SAMPLE_VALUES = 2**25  # Principal components are those of so many: 2,730 pictures of 64×64.
RIDGE = 1e-3


@dataclass
class Guesses:
    """What `fill` makes of the examples, which have so many `values` each, a part at a time."""

    store: Store
    parts: list[slice]
    fill: Callable[[Measurements], Tensor]
    values: int

    @cached_property
    def _strided(self) -> list[slice]:
        stride = math.ceil(len(self.store) * self.values / SAMPLE_VALUES)
        return [slice(rows.start, rows.stop, stride) for rows in self.parts]

    @cached_property
    def sample(self) -> Tensor:
        # Strided as it is read: a view of each part would keep all of the data in memory.
        return torch.cat([self.fill(self.store[rows]) for rows in self._strided])

    @property
    def sampled_rows(self) -> Tensor:
        """The places of the examples that are in the `sample`."""
        return torch.cat([torch.arange(rows.start, rows.stop, rows.step) for rows in self._strided])

    def __getitem__(self, rows: slice) -> Tensor:
        at_hand = len(self.sample) == len(self.store)
        return self.sample[rows] if at_hand else self.fill(self.store[rows])


@dataclass(frozen=True)
class Components:
    """A linear model of what each latent vector stands for: mean + scores @ basis + C @ effects."""

    mean: Tensor
    basis: Tensor
    effects: Tensor | None = None

    @classmethod
    def given(cls, known: Tensor, rows: Tensor, count: int, rng: torch.Generator) -> Self:
        """So many components of what a regression on `known` leaves, which Z need not repeat."""
        centred = known - known.mean(0)
        gram = centred.T @ centred
        gram.diagonal().add_(RIDGE * (gram.diagonal().mean() + 1))
        effects = torch.linalg.solve(gram, centred.T @ rows)
        return cls(*principal_components(rows - known @ effects, count, rng), effects)

    def to(self, device: torch.device) -> "Components":
        effects = None if self.effects is None else self.effects.to(device)
        return Components(self.mean.to(device), self.basis.to(device), effects)

    def scores(self, rows: Tensor, known: Tensor | None) -> Tensor:
        if known is not None and self.effects is not None:
            rows = rows - known @ self.effects
        return (rows - self.mean) @ self.basis.T


def known_factors(model: GenerativeModel, rows: Tensor | slice) -> Tensor | None:
    """Some examples' conditions as a network takes them, if the model has any."""
    conditioning = model.generator.conditioning
    if conditioning is None or model.conditions is None:
        return None
    return conditioning.standardised(model.conditions[rows])


def start_latents(
    model: GenerativeModel,
    guesses: Guesses,
    augmentation: Augmentation,
    copies: int,
    linear: Components,
) -> None:
    """Z is the whitened scores of each copy on some principal components."""
    generator = model.generator
    count = len(guesses.store)
    shard = guesses.store.shard
    first, *other_particles = model.latents.split(copies * count)
    factors = first.movedim(1, -1)[..., : len(linear.basis)]
    keys = shard.keys(copies).to(factors.device)
    for part in guesses.parts:
        filled = guesses[part]
        known = known_factors(model, part)
        for copy in range(copies):
            rows = slice(part.start + copy * count, part.stop + copy * count)
            signals = augmentation.apply(filled, keys[rows])
            factors[rows] = linear.scores(cells(generator, signals, copy), known)
    spread = (shard.group.sum(factors.flatten(0, -2).square().mean(0)) / shard.group.size).sqrt()
    factors /= spread
    for particle in other_particles:
        particle.copy_(first)
    loadings = spread[:, None] * linear.basis
    if linear.effects is not None:
        unused = loadings.new_zeros(generator.latent_dim - len(loadings), loadings.shape[1])
        loadings = torch.cat([loadings, unused, linear.effects])
    if not generator.logits:  # Principal components of the values say nothing of their logits.
        generator.start_from(linear.mean, loadings)
