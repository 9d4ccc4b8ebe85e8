"""One Markov chain for each example: what training and inference both move."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from abpkit.measurements import Measurements
from abpkit.model import Model
from abpkit.observation import Observation
from abpkit.posterior import Posterior
from abpkit.prior import Neighbours
from abpkit.samplers import SAMPLERS, Sampler

MAX_DRIFT = 0.5  # In units of Z's spread. It keeps a stale preconditioner from throwing Z far.


@dataclass(frozen=True)
class Chains:
    """The latents of some measurements, and how they move.

    latents: [copies · examples, ...], updated in place. keys: one a row, to choose its noise.
    """

    model: Model
    observation: Observation
    measurements: Measurements
    latents: Tensor
    keys: Tensor
    sampler_name: str
    step_size: float
    curvature: Tensor

    @cached_property
    def share_observed(self) -> Tensor:
        return self.measurements.counts / self.measurements.values[0].numel()

    def batches(self, rng: torch.Generator | None = None) -> list[Tensor]:
        """Every row once, in minibatches; shuffled if there is an `rng`."""
        count, size = len(self.latents), self.model.settings.batch_size
        order = torch.arange(count) if rng is None else torch.randperm(count, generator=rng)
        groups = [order]
        if self.model.acting_prior.couples_examples:
            groups = [order[order % 2 == parity] for parity in range(min(count, 2))]
        return [rows for group in groups for rows in group.tensor_split(-(-len(group) // size))]

    def sampler(self, rows: Tensor, seed: int) -> Sampler:
        """The sampler for one minibatch. Each visit needs a seed of its own."""
        model, count, prior = self.model, len(self.measurements), self.model.acting_prior
        copies = (rows // count).tolist()
        rows = rows.to(self.latents.device, non_blocking=True)
        examples = rows % count
        posterior = Posterior(
            model.generator,
            self.observation,
            prior,
            self.measurements[examples],
            Neighbours(self.latents, rows),
            copies,
        )
        stiffness = self.share_observed[examples, None] * self.curvature + prior.curvature()
        return SAMPLERS[self.sampler_name](
            posterior,
            step_variance=self.step_size**2 / stiffness,
            keys=self.keys[rows],
            seed=seed,
            temperature=model.settings.temperature,
            max_drift=MAX_DRIFT if model.settings.tuned else torch.inf,
            kernels=model.runtime.kernels,
        )
