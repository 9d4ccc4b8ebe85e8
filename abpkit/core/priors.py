"""Priors p(Z) on plain tensors."""

import math
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from abpkit.core.tensors import value_and_gradient


class Prior:
    """A distribution of the latents. A subclass supplies `energy`.

    Examples:
        >>> import torch
        >>> class Laplace(Prior):
        ...     def energy(self, z):
        ...         return (z.abs() + math.log(2)).sum(1)
        >>> Laplace().gradient(torch.tensor([[2.0, -3.0]]))
        tensor([[-1.,  1.]])
    """

    def energy(self, z: Tensor) -> Tensor:
        """The energy -log p(Z) of each of [batch, ...] latents, as [batch]."""
        raise NotImplementedError

    def gradient(self, z: Tensor) -> Tensor | None:
        """The gradient of log p(Z). None stands for -Z, which the Langevin kernel fuses."""
        return -value_and_gradient(self.energy, z)[1]


@dataclass(frozen=True)
class Normal(Prior):
    """The paper's prior, Z ~ N(0, I).

    Examples:
        >>> import torch
        >>> Normal().energy(torch.zeros(1, 2))
        tensor([1.8379])
    """

    def energy(self, z: Tensor) -> Tensor:
        squares = z.square().reshape(len(z), -1)
        return (squares.sum(1) + squares.shape[1] * math.log(math.tau)) / 2

    def gradient(self, z: Tensor) -> Tensor | None:
        is_standard = type(self).energy is Normal.energy
        return None if is_standard else super().gradient(z)


@dataclass(frozen=True)
class Neighbours:
    """Where a minibatch stands among all the examples, for a prior that couples them.

    sequence: everyone's latents. index: [batch], the minibatch's rows in it.
    dates: [examples], everyone's in days, where the examples have dates.
    chains: how many rows each example has, for its augmented copies and its particles. The first
        row of every example comes first. So `index` may exceed their number: use `examples`.

    Examples:
        >>> import torch
        >>> neighbours = Neighbours(torch.tensor([[5.0], [6.0], [7.0]]), index=torch.tensor([2]))
        >>> neighbours.sequence[neighbours.index - 1]
        tensor([[6.]])
        >>> Neighbours(torch.zeros(6, 1), index=torch.tensor([1, 4]), chains=2).examples
        tensor([1, 1])
    """

    sequence: Tensor
    index: Tensor
    dates: Tensor | None = None
    chains: int = 1

    @property
    def examples(self) -> Tensor:
        """The example that each row of the minibatch belongs to, by its place in the data.

        Of P processes, that of rank r counts its own examples, which are r, r + P, and so on.
        """
        return self.index % (len(self.sequence) // self.chains)


class SequencePrior(Protocol):
    """A normal prior that may tie each example to its neighbours, as the exact steps see it."""

    couples_examples: bool

    def gradient(self, latents: Tensor, neighbours: Neighbours) -> Tensor | None:
        """The gradient of log p(Z) given the other examples. None stands for -Z."""

    def fit_in_time(self, latents: Tensor, dates: Tensor) -> None:
        """Fit the prior to [examples, d] latents that have these dates."""
