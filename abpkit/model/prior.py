"""The prior p(Z)."""

import inspect

import torch
from torch import Tensor

from abpkit.core.priors import Neighbours
from abpkit.core.tensors import value_and_gradient
from abpkit.model.component import Component


class Prior(Component):
    """The prior p(Z). This base class is N(0, I).

    A two-stage prior overrides only `fit` and `sample`: latents are inferred under N(0, I), and
    the prior is fitted to them afterwards. To act inside inference, also override `energy` and,
    unless it is near 1, `curvature`. Its parameters, if it has any, learn by descending `loss`.

    learning_rate: that of its parameters, unless the user gives one. By default it is W's.
    learns_online: `fast` calls `fit` all through training, and not only at its end.
    couples_examples: example t depends on t - 1 and t + 1. No minibatch then holds two neighbours.
    aligns_factors: its factors are independent and not normal, so `fast` turns Z to suit it.

    Examples:
        >>> class Laplace(Prior):
        ...     def energy(self, latents, neighbours):
        ...         return latents.abs().sum(1)
        >>> latents = torch.tensor([[2.0, -3.0]])
        >>> Laplace().gradient(latents, Neighbours(latents, torch.arange(1)))
        tensor([[-1.,  1.]])
    """

    learning_rate: float | None = None
    learns_online: bool = False
    couples_examples: bool = False
    aligns_factors: bool = False

    def gradient(self, latents: Tensor, neighbours: Neighbours) -> Tensor | None:
        """∂ log p / ∂Z for [batch, channels, ...]. None stands for -Z, which the kernel fuses.

        By default it comes from `energy` by autograd.
        """
        if type(self).energy is Prior.energy:
            return None
        return -value_and_gradient(lambda z: self.energy(z, neighbours), latents)[1]

    def energy(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        """The energy -log p(Z) given the other examples, up to a constant, as [batch]."""
        return 0.5 * latents.square().flatten(1).sum(1)

    def loss(
        self, latents: Tensor, neighbours: Neighbours, rng: torch.Generator | None = None
    ) -> Tensor:
        """The energy with every term that depends on a parameter. By default it is `energy`.

        `rng` is a CPU generator, for a loss that needs draws. An override may leave it out.
        """
        return self.energy(latents, neighbours)

    def curvature(self) -> Tensor | float:
        """A bound, for each channel, on the energy's second derivative. It limits the step."""
        return 1.0

    def fit(self, latents: Tensor, influence: Tensor) -> None:
        """Fit to all the inferred latents, [examples, channels, ...].

        influence: [channels], the data's curvature in each, or how much the signal depends on it.
        """

    def fit_in_time(self, latents: Tensor, dates: Tensor) -> None:
        """Fit to latents that have dates, in days. `--model grid` calls this at each step."""

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        """Draw [count, channels, ...] latents on the CPU.

        A prior that couples examples returns one sequence. A field must wrap around at its edges.
        """
        return torch.randn(shape, generator=rng)


def overrides(prior: Prior, *methods: str) -> bool:
    """Whether a prior has its own version of any of these methods."""
    return any(getattr(type(prior), name) is not getattr(Prior, name) for name in methods)


def loss_of(prior: Prior, latents: Tensor, neighbours: Neighbours, rng: torch.Generator) -> Tensor:
    """A prior's loss, which is given the `rng` if it has a parameter of that name."""
    if "rng" in inspect.signature(prior.loss).parameters:
        return prior.loss(latents, neighbours, rng=rng)
    return prior.loss(latents, neighbours)
