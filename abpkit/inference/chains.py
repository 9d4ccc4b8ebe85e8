"""One Markov chain for each example: what training and inference both move."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from abpkit.core.posterior import Point, Posterior
from abpkit.core.priors import Neighbours
from abpkit.core.samplers import Info, Langevin, Sampler, State
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.inference.dense import DenseModel
from abpkit.inference.noise import ExampleNoise
from abpkit.inference.posterior import BatchPosterior, reflected
from abpkit.model.generator import Copies
from abpkit.model.model import GenerativeModel
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.runtime.devices import send
from abpkit_kernels.philox import Word

View = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Dynamics:
    """How chains move, and the `prior` that acts on them. `max_drift` is in units of Z's spread."""

    sampler: Sampler
    prior: Prior
    step_size: float
    temperature: float
    batch_size: int
    max_drift: float = torch.inf

    def without_noise(self) -> Self:
        """Gradient descent with the same step, which finds the posterior's mode."""
        return replace(self, sampler=Langevin(self.step_size), temperature=0.0)


@dataclass(frozen=True)
class Minibatch:
    """What the core needs to move the chains of some rows: a sampler, its target and its noise.

    moves: the model's count of those that were accepted, and of those that were proposed.
    """

    posterior: BatchPosterior
    sampler: Sampler
    rng: ExampleNoise
    moves: Tensor
    dense: DenseModel | None = None

    # A sampler may use autograd, which the commands otherwise turn off.
    @torch.enable_grad()
    def run(self, latents: Tensor, steps: int) -> Tensor:
        """The latents after some steps."""
        if self.dense and steps:
            return self.dense.run(
                self.sampler, self.posterior.measurements, latents, steps, self.rng
            )
        if type(self.sampler).run is not Sampler.run:
            return self.sampler.run(self.posterior, latents, steps, self.rng)
        state = self.sampler.init(latents)
        for _ in range(steps):
            state, _ = self._counted_step(self.posterior, state)
        return state.z.detach()

    @torch.enable_grad()
    def step(self, latents: Tensor, point: Point | None = None) -> tuple[Tensor, Info]:
        """The latents after one step, which may start from a `point` that is already known."""
        state = self.sampler.init(latents)
        state = state if point is None else replace(state, point=point)
        state, info = self._counted_step(self.posterior, state)
        return state.z.detach(), info

    @torch.enable_grad()
    def opposite_step(self, latents: Tensor) -> tuple[Tensor, Info]:
        """The latents after the step that the opposite noise would give."""
        state = self.sampler.init(-latents)
        state, info = self._counted_step(reflected(self.posterior), state)
        return -state.z.detach(), info

    def _counted_step(self, posterior: Posterior, state: State) -> tuple[State, Info]:
        state, info = self.sampler.step(posterior, state, self.rng)
        if info.accepted is not None:
            self.moves[0].add_(info.accepted.sum())
            self.moves[1].add_(len(info.accepted))
        return state, info


@dataclass(frozen=True)
class Chains:
    """The latents of some measurements, and how they move.

    latents: [particles · copies · examples, ...], updated in place.
    keys: one a row, to choose its noise. conditions: in place of the measurements' own.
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
    copies: int = 1
    conditions: Tensor | None = None

    @cached_property
    def share_observed(self) -> Tensor:
        """The share of each row's values that is observed, as [rows, 1]."""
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
        """About how sharply each example's energy bends in each factor, as [batch, channels]."""
        return self.share_observed[rows] * self.curvature + self.dynamics.prior.curvature()

    def posterior(self, rows: Tensor) -> BatchPosterior:
        """The posterior p(Z | Y, W) of some rows."""
        placed = send(rows, self.latents.device)
        known = self.measurements[rows % len(self.measurements)]
        return self.posterior_of(placed, known, self.copies_in(rows).tolist())

    def copies_in(self, rows: Tensor) -> Tensor:
        """Which copy of its example each row is."""
        return rows // len(self.measurements) % self.copies

    def posterior_of(self, placed: Tensor, known: Measurements, copies: Copies) -> BatchPosterior:
        """The same for rows that are on the device already, with their measurements and copies."""
        count = len(self.measurements)
        if self.conditions is not None:
            known = replace(known, condition=self.conditions[placed % count])
        return BatchPosterior(
            self.model.generator,
            self.observation,
            self.dynamics.prior,
            known,
            Neighbours(self.latents, placed, chains=len(self.latents) // count),
            copies,
            lambda outputs: self.view(outputs, placed),
        )

    def minibatch(self, rows: Tensor, seed: int) -> Minibatch:
        """The chains of some rows, for one visit. Each visit needs a seed of its own."""
        return self.minibatch_of(self.posterior(rows), seed, int(rows[0]))

    def minibatch_of(self, posterior: BatchPosterior, seed: Word, place: int = 0) -> Minibatch:
        """The same, from the rows' posterior. All of its work is done on the device."""
        rng = ExampleNoise(self.keys[posterior.rows], seed, place)
        sampler = self._preconditioned(posterior.rows)
        dense = DenseModel.of(self.model.generator, self.observation, self.dynamics.prior, sampler)
        return Minibatch(posterior, sampler, rng, self.model.moves, dense)

    def _preconditioned(self, rows: Tensor) -> Sampler:
        """A copy of the sampler, whose s² in each factor is divided by the stiffness there."""
        dynamics = self.dynamics
        variance = dynamics.step_size**2 / self.stiffness(rows)
        if dynamics.step_size > 1:
            # The limit on the drift would leave a weak factor with more noise than it pulls back.
            variance = variance.clamp(max=dynamics.max_drift)
        sampler = copy.copy(dynamics.sampler)
        vars(sampler).update(
            step_variance=variance.view(*variance.shape, *[1] * (self.latents.ndim - 2)),
            temperature=dynamics.temperature,
            max_drift=dynamics.max_drift,
            kernels=self.model.runtime.kernels,
        )
        return sampler

    def sweep(self, seed: int, opposite: bool = False) -> Tensor:
        """Move every Z one step, with its noise or the `opposite`, and give f of where it was."""
        outputs = self.latents.new_empty(len(self.latents), *self.model.generator.output_shape)
        for rows in self.batches():
            batch = self.minibatch(rows, seed)
            placed = batch.posterior.rows
            before = self.latents[placed]
            self.latents[placed], info = (batch.opposite_step if opposite else batch.step)(before)
            outputs[placed] = info.start.output if info.start else batch.posterior.generator(before)
        return outputs
