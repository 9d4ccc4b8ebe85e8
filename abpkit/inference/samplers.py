"""Ways to move Z. A sampler is `init`, then `step(state) -> (state, info)` again and again."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace

from torch import Tensor

from abpkit.model.posterior import Point, Posterior
from abpkit.runtime.tensors import per_example
from abpkit_kernels import TWINS, Kernels, philox


@dataclass(frozen=True)
class State:
    """What a chain carries: its latents and, once known, the posterior there."""

    latents: Tensor
    point: Point | None = None


@dataclass(frozen=True)
class Info:
    """Diagnostics of one step: the point that it left, and who moved, if some may not."""

    start: Point
    accepted: Tensor | None = None


@dataclass(frozen=True)
class Sampler:
    """The chains of one minibatch, whose target is p(Z | Y, W) ** (1 / temperature).

    step_variance: [batch, channels], the paper's s² times the preconditioner.
    keys, seed: with a count of draws so far, they choose the noise.
    """

    posterior: Posterior
    step_variance: Tensor
    keys: Tensor
    seed: int
    temperature: float = 1.0
    max_drift: float = math.inf
    kernels: Kernels = TWINS
    _draws: Iterator[int] = field(default_factory=itertools.count, init=False)

    LARGEST_STEP = math.inf  # The largest default s. Past it, a Metropolis test rejects too much.

    @property
    def rows(self) -> Tensor:
        """Where its latents stand among all."""
        return self.posterior.neighbours.index

    def init(self, latents: Tensor) -> State:
        return State(latents)

    def step(self, state: State) -> tuple[State, Info]:
        raise NotImplementedError

    def run(self, latents: Tensor, steps: int) -> Tensor:
        """The latents after some steps."""
        state = self.init(latents)
        for _ in range(steps):
            state, _ = self.step(state)
        return state.latents

    def before_learning(self, latents: Tensor, steps: int) -> Tensor:
        """The part of a visit's steps that comes before the learning pass."""
        return self.run(latents, steps)

    def after_learning(self, point: Point) -> Tensor:
        """The latents to keep, given what the learning pass found."""
        return point.latents

    def langevin_move(self, point: Point, temperature: float) -> Tensor:
        """Equation 5, in one fused update."""
        return self.kernels.langevin_update(
            point.latents,
            point.data_gradient,
            point.prior_gradient,
            self.step_variance,
            self.keys,
            self.seed,
            next(self._draws),
            temperature,
            self.max_drift,
        )

    def _point(self, state: State) -> Point:
        return state.point or self.posterior.at(state.latents)

    def _variance(self, like: Tensor) -> Tensor:
        return self.step_variance.view(*like.shape[:2], *[1] * (like.ndim - 2))

    def _metropolis(self, start: Point, end: Point, correction: Tensor) -> tuple[State, Info]:
        """Accept or reject for each example. `correction` is the proposal's share of the energy."""
        gain = self.posterior.energy(start) - self.posterior.energy(end) + correction
        chance = philox.uniform(self.keys, 1, self.seed, next(self._draws))[:, 0]
        accepted = self.temperature * chance.log() < gain
        chosen = {
            name: new.where(per_example(accepted, new), getattr(start, name))
            for name in (part.name for part in fields(Point))
            if (new := getattr(end, name)) is not None
        }
        return State(chosen["latents"], replace(start, **chosen)), Info(start, accepted)


class Langevin(Sampler):
    """The paper's sampler: a gradient step plus noise."""

    def step(self, state: State) -> tuple[State, Info]:
        point = self._point(state)
        return State(self.langevin_move(point, self.temperature)), Info(point)


class Gradient(Sampler):
    """Alternating gradient descent: Langevin without noise, which finds the posterior's mode."""

    def step(self, state: State) -> tuple[State, Info]:
        point = self._point(state)
        return State(self.langevin_move(point, 0.0)), Info(point)


class Joint(Langevin):
    """Z and W in one step: a visit's last Langevin step reuses the learning pass's gradient."""

    def before_learning(self, latents: Tensor, steps: int) -> Tensor:
        return self.run(latents, steps - 1)

    def after_learning(self, point: Point) -> Tensor:
        return self.langevin_move(point, self.temperature)


class Held(Sampler):
    """No move at all: Z stays where it started, for W to catch up."""

    def run(self, latents: Tensor, steps: int) -> Tensor:
        return latents


class Mala(Sampler):
    """Langevin with a Metropolis test, which removes the bias of a finite step."""

    LARGEST_STEP = 0.5

    def step(self, state: State) -> tuple[State, Info]:
        start = self._point(state)
        end = self.posterior.at(self.langevin_move(start, self.temperature))
        return self._metropolis(start, end, self._jump(start, end) - self._jump(end, start))

    def _jump(self, source: Point, target: Point) -> Tensor:
        noise = target.latents - self.langevin_move(source, 0.0)
        return (noise.square() / (2 * self._variance(noise))).flatten(1).sum(1)


class Hmc(Sampler):
    """Hamiltonian Monte Carlo, with leapfrog steps of up to the Langevin step's size."""

    LARGEST_STEP = 0.5
    LEAPS = 5

    def step(self, state: State) -> tuple[State, Info]:
        start = point = self._point(state)
        latents = start.latents
        initial = philox.normal(self.keys, latents[0].numel(), self.seed, next(self._draws))
        momentum = initial = math.sqrt(self.temperature) * initial.view(latents.shape)
        # A fixed length could match a period of the motion, and the chain would go nowhere.
        jitter = 1 - philox.uniform(self.keys, 1, self.seed, next(self._draws)) / 2
        size = self._variance(latents).sqrt() * per_example(jitter, latents)
        for _ in range(self.LEAPS):
            momentum = momentum + size / 2 * self._force(point)
            point = self.posterior.at(point.latents + size * momentum)
            momentum = momentum + size / 2 * self._force(point)
        kinetic_loss = (initial.square() - momentum.square()).flatten(1).sum(1) / 2
        return self._metropolis(start, point, kinetic_loss)

    @staticmethod
    def _force(point: Point) -> Tensor:
        pull = -point.latents if point.prior_gradient is None else point.prior_gradient
        return pull - point.data_gradient


SAMPLERS: dict[str, type[Sampler]] = {
    "langevin": Langevin,
    "gradient": Gradient,
    "joint": Joint,
    "mala": Mala,
    "hmc": Hmc,
}
