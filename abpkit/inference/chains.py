"""One Markov chain for each example: what training and inference both move."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.inference.samplers import Sampler
from abpkit.model.model import GenerativeModel
from abpkit.model.observation import Observation
from abpkit.model.posterior import Posterior
from abpkit.model.prior import Neighbours, Prior
from abpkit.runtime.devices import send

View = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Dynamics:
    """How chains move. prior: the one that acts on them. max_drift: in units of Z's spread."""

    sampler: Callable[..., Sampler]
    prior: Prior
    step_size: float
    temperature: float
    batch_size: int
    max_drift: float = torch.inf


@dataclass(frozen=True)
class Chains:
    """The latents of some measurements, and how they move.

    latents: [copies · examples, ...], updated in place. keys: one a row, to choose its noise.
    view: given outputs and their rows, undoes whatever augmentation those copies have.
    """

    model: GenerativeModel
    observation: Observation
    measurements: Measurements | Store
    latents: Tensor
    keys: Tensor
    dynamics: Dynamics
    curvature: Tensor
    view: View = lambda outputs, rows: outputs

    @cached_property
    def share_observed(self) -> Tensor:
        """[rows, 1]."""
        share = self.measurements.counts / self.measurements[:1].values.numel()
        return send(share, self.latents.device).repeat(len(self.latents) // len(share))[:, None]

    def batches(self, order: Tensor | None = None) -> list[Tensor]:
        """Every row once, in minibatches."""
        count = len(self.latents)
        size = self.dynamics.batch_size
        order = torch.arange(count) if order is None else order
        groups = [order]
        if self.dynamics.prior.couples_examples:
            groups = [order[order % 2 == parity] for parity in range(min(count, 2))]
        return [rows for group in groups for rows in group.tensor_split(-(-len(group) // size))]

    def stiffness(self, rows: Tensor) -> Tensor:
        """[batch, channels]: about how sharply each example's energy bends in each factor."""
        return self.share_observed[rows] * self.curvature + self.dynamics.prior.curvature()

    def sampler(self, rows: Tensor, seed: int, kind: type[Sampler] | None = None) -> Sampler:
        """The sampler of p(Z | Y, W) for one minibatch. Each visit needs a seed of its own."""
        dynamics = self.dynamics
        count = len(self.measurements)
        placed = send(rows, self.latents.device)
        posterior = Posterior(
            self.model.generator,
            self.observation,
            dynamics.prior,
            self.measurements[rows % count],
            Neighbours(self.latents, placed),
            (rows // count).tolist(),
            lambda outputs: self.view(outputs, placed),
        )
        return (kind or dynamics.sampler)(
            posterior,
            step_variance=dynamics.step_size**2 / self.stiffness(placed),
            keys=self.keys[placed],
            seed=seed,
            temperature=dynamics.temperature,
            max_drift=dynamics.max_drift,
            kernels=self.model.runtime.kernels,
        )

    def sweep(self, seed: int) -> Tensor:
        """Move every Z by one step, and return f of where each was."""
        outputs = self.latents.new_empty(len(self.latents), *self.model.generator.output_shape)
        for rows in self.batches():
            sampler = self.sampler(rows, seed)
            state, info = sampler.step(sampler.init(self.latents[sampler.rows]))
            self.latents[sampler.rows] = state.latents
            outputs[sampler.rows] = info.start.output
        return outputs
