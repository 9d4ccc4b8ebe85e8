"""One Markov chain for each example: what training and inference both move."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.inference.samplers import SAMPLERS, Sampler
from abpkit.model.model import Model
from abpkit.model.observation import Observation
from abpkit.model.posterior import Posterior
from abpkit.model.prior import Neighbours
from abpkit.runtime.devices import send

MAX_DRIFT = 0.5  # In units of Z's spread. It keeps a stale preconditioner from throwing Z far.


@dataclass(frozen=True)
class Chains:
    """The latents of some measurements, and how they move.

    latents: [copies · examples, ...], updated in place. keys: one a row, to choose its noise
    and its alteration. visits: how many minibatches to make, if not as the batch size says.
    """

    model: Model
    observation: Observation
    measurements: Measurements | Store
    latents: Tensor
    keys: Tensor
    sampler_name: str
    step_size: float
    curvature: Tensor
    visits: int | None = None

    @cached_property
    def share_observed(self) -> Tensor:
        size = self.measurements[:1].values.numel()
        return send(self.measurements.counts, self.latents.device) / size

    def batches(self, rng: torch.Generator | None = None) -> list[Tensor]:
        """Every row once, in minibatches; shuffled if there is an `rng`."""
        count, size = len(self.latents), self.model.settings.batch_size
        order = torch.arange(count) if rng is None else torch.randperm(count, generator=rng)
        if self.visits:
            return list(order.tensor_split(self.visits))
        groups = [order]
        if self.model.acting_prior.couples_examples:
            groups = [order[order % 2 == parity] for parity in range(min(count, 2))]
        return [rows for group in groups for rows in group.tensor_split(-(-len(group) // size))]

    def posterior(self, rows: Tensor) -> Posterior:
        """p(Z | Y, W) for one minibatch."""
        model, count = self.model, len(self.measurements)
        placed, undo = send(rows, self.latents.device), None
        if model.settings.altered and len(self.latents) > count:
            undo = partial(model.alterations.undo, rows=self.keys[placed])
        return Posterior(
            model.generator,
            self.observation,
            model.acting_prior,
            self.measurements[rows % count],
            Neighbours(self.latents, placed),
            (rows // count).tolist(),
            undo,
        )

    def stiffness(self, rows: Tensor) -> Tensor:
        """[batch, channels]: about how sharply each example's energy bends in each factor."""
        share = self.share_observed[send(rows, self.latents.device) % len(self.measurements), None]
        return share * self.curvature + self.model.acting_prior.curvature()

    def sampler(self, rows: Tensor, seed: int) -> Sampler:
        """The sampler for one minibatch. Each visit needs a seed of its own."""
        settings, posterior = self.model.settings, self.posterior(rows)
        placed = posterior.neighbours.index
        return SAMPLERS[self.sampler_name](
            posterior,
            step_variance=self.step_size**2 / self.stiffness(placed),
            keys=self.keys[placed],
            seed=seed,
            temperature=settings.temperature,
            max_drift=MAX_DRIFT if settings.tuned else torch.inf,
            kernels=self.model.runtime.kernels,
        )
