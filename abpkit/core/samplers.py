"""Ways to move Z. A sampler is `init`, then `step -> (state, info)` again and again."""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from abpkit.core.backend import kernels_for
from abpkit.core.noise import Draw, next_draw, normal, uniform
from abpkit.core.posterior import Point, Posterior
from abpkit.core.tensors import per_example
from abpkit_kernels import Kernels


@dataclass(frozen=True)
class State:
    """What a chain carries: its latents and, once it is known, the posterior there.

    Examples:
        >>> State(torch.zeros(4, 2)).point is None
        True
    """

    z: Tensor
    point: Point | None = None


@dataclass(frozen=True)
class Info:
    """The diagnostics of one step: the point that it left, and who moved, if some may not.

    Examples:
        >>> sampler, posterior = Mala(0.01), Posterior(lambda z: z, torch.zeros(2, 1))
        >>> state, info = sampler.step(posterior, sampler.init(torch.zeros(2, 1)), None)
        >>> info.accepted
        tensor([True, True])
    """

    start: Point | None = None
    accepted: Tensor | None = None


class Sampler:
    """Moves one chain for each example towards p(Z | Y, W) ** (1 / temperature).

    A subclass supplies `step`. It keeps nothing of a chain in itself, but only in the `State`.

    Attributes:
        step_size: The paper's s. A tensor that broadcasts over Z gives each factor its own, which
            is how `abpkit.train` preconditions a sampler.
        temperature: At 1 the target is the posterior, and at 0 its mode.
        largest_step: The most that `abpkit.train` makes s by default, in posterior deviations.
        reuses_learning_pass: `abpkit.train` takes a visit's last step after the learning pass,
            from the point that this found, and so saves one pass.

    Examples:
        >>> class Descent(Sampler):
        ...     def step(self, posterior, state, rng):
        ...         gradient = posterior.at(state.z).gradient
        ...         return State(state.z - self.step_size**2 / 2 * gradient), Info()
        >>> posterior = Posterior(lambda z: z, torch.ones(1, 1))
        >>> Descent(0.3).run(posterior, torch.zeros(1, 1), steps=30)
        tensor([[0.9174]])
    """

    step_variance: float | Tensor  # s², which is what the kernel takes.
    temperature: float = 1.0
    largest_step: float = math.inf
    reuses_learning_pass: bool = False
    max_drift: float = math.inf  # No factor drifts further in one Langevin step.
    kernels: Kernels | None = None  # By default they are those of the latents' device.

    def __init__(self, step_size: float | Tensor, *, temperature: float = 1.0) -> None:
        if not isinstance(step_size, Tensor) and not 0 < step_size < math.inf:
            raise ValueError(f"step_size: it is {step_size}. Give a positive number.")
        if not 0 <= temperature < math.inf:
            raise ValueError(f"temperature: it is {temperature}. Give 0 or more.")
        self.step_size = step_size
        self.temperature = temperature

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.step_size}, temperature={self.temperature})"

    @property
    def step_size(self) -> float | Tensor:
        variance = self.step_variance
        return variance.sqrt() if isinstance(variance, Tensor) else math.sqrt(variance)

    @step_size.setter
    def step_size(self, size: float | Tensor) -> None:
        self.step_variance = size**2

    def init(self, z: Tensor) -> State:
        """The state of chains that start at these [batch, ...] latents."""
        return State(z.detach())

    def step(
        self, posterior: Posterior, state: State, rng: torch.Generator | None
    ) -> tuple[State, Info]:
        """Move every chain once. All noise comes from `rng`."""
        raise NotImplementedError

    def run(
        self, posterior: Posterior, z: Tensor, steps: int, rng: torch.Generator | None = None
    ) -> Tensor:
        """The latents after so many steps. Neither `z` nor any weight's `.grad` changes."""
        state = self.init(z)
        for _ in range(steps):
            state, _ = self.step(posterior, state, rng)
        return state.z.detach()

    def _variances(self, z: Tensor) -> Tensor:
        """The s² of each factor, shaped like the latents."""
        variance = self.step_variance
        if isinstance(variance, Tensor):
            return variance.detach().to(z).expand(z.shape)
        return torch.full_like(z, variance)


class Langevin(Sampler):
    """The paper's sampler (equation 5): with U ~ N(0, I) and the temperature T,

        Z ← Z + (s² / 2) ∂ log p(Y, Z; W) / ∂Z + s √T U.

    A finite step makes its draws a little too wide.

    Examples:
        >>> posterior = Posterior(lambda z: z, torch.ones(1000, 1))
        >>> z = Langevin(0.1).run(posterior, torch.zeros(1000, 1), 200, torch.Generator())
        >>> round(float(z.mean()), 1), round(float(z.std()), 1)
        (0.9, 0.3)
    """

    def step(
        self, posterior: Posterior, state: State, rng: torch.Generator | None
    ) -> tuple[State, Info]:
        point = state.point or posterior.at(state.z)
        return State(self._move(point, next_draw(rng, point.z), self.temperature)), Info(point)

    def _move(self, point: Point, draw: Draw, temperature: float) -> Tensor:
        """The latents after one fused update."""
        z = point.z
        rows = (len(z), -1)
        moved = (self.kernels or kernels_for(z)).langevin_update(
            z.reshape(rows),
            point.data_gradient.reshape(rows),
            None if point.prior_gradient is None else point.prior_gradient.reshape(rows),
            self._variances(z).reshape(rows),
            *draw,
            temperature,
            self.max_drift,
        )
        return moved.view(z.shape).to(z.dtype)


class Mala(Langevin):
    """Langevin dynamics with a Metropolis test, which removes the bias of a finite step.

    Examples:
        >>> posterior = Posterior(lambda z: z, torch.ones(1000, 1))
        >>> z = Mala(0.4).run(posterior, torch.zeros(1000, 1), 30, torch.Generator())
        >>> round(float(z.mean()), 1), round(float(z.std()), 1)
        (0.9, 0.3)
    """

    largest_step = 0.5  # Past it, the test rejects too much.

    def step(
        self, posterior: Posterior, state: State, rng: torch.Generator | None
    ) -> tuple[State, Info]:
        start = state.point or posterior.at(state.z)
        draw = next_draw(rng, start.z)
        end = posterior.at(self._move(start, draw, self.temperature))
        correction = self._jump_energy(start, end, draw) - self._jump_energy(end, start, draw)
        return _metropolis(posterior, start, end, correction, self.temperature, rng)

    def _jump_energy(self, source: Point, target: Point, draw: Draw) -> Tensor:
        """The energy -T log q(target | source) of a proposal, up to a constant, as [batch]."""
        noise = target.z - self._move(source, draw, temperature=0.0)
        return _total(noise.square() / (2 * self._variances(noise)))


class Hmc(Sampler):
    """Hamiltonian Monte Carlo, with so many `leaps` of up to the step's size.

    Examples:
        >>> posterior = Posterior(lambda z: z, torch.ones(1000, 1))
        >>> z = Hmc(0.1).run(posterior, torch.zeros(1000, 1), 10, torch.Generator())
        >>> round(float(z.mean()), 1), round(float(z.std()), 1)
        (0.9, 0.3)
    """

    largest_step = 0.5  # Past it, the Metropolis test rejects too much.

    def __init__(
        self, step_size: float | Tensor, *, temperature: float = 1.0, leaps: int = 5
    ) -> None:
        super().__init__(step_size, temperature=temperature)
        self.leaps = leaps

    def step(
        self, posterior: Posterior, state: State, rng: torch.Generator | None
    ) -> tuple[State, Info]:
        start = state.point or posterior.at(state.z)
        first_momentum = math.sqrt(self.temperature) * normal(start.z, rng)
        # A fixed length could match a period of the motion, and the chain would go nowhere.
        jitter = 1 - uniform(start.data_energy, rng) / 2
        size = self._variances(start.z).sqrt() * per_example(jitter, start.z)
        point = start
        momentum = first_momentum
        for _ in range(self.leaps):
            momentum = momentum - size / 2 * point.gradient
            point = posterior.at(point.z + size * momentum)
            momentum = momentum - size / 2 * point.gradient
        kinetic_loss = _total(first_momentum.square() - momentum.square()) / 2
        return _metropolis(posterior, start, point, kinetic_loss, self.temperature, rng)


def _total(values: Tensor) -> Tensor:
    """The sum of each example's values, as [batch]."""
    return values.reshape(len(values), -1).sum(1)


def _metropolis(
    posterior: Posterior,
    start: Point,
    end: Point,
    correction: Tensor,
    temperature: float,
    rng: torch.Generator | None,
) -> tuple[State, Info]:
    """Accept or reject each move. The `correction` is the proposal's share of the gain."""
    gain = posterior.energy_at(start) - posterior.energy_at(end) + correction
    accepted = temperature * uniform(gain, rng).log() < gain
    chosen = {
        name: new.where(per_example(accepted, new), getattr(start, name))
        for name in (part.name for part in fields(Point))
        if (new := getattr(end, name)) is not None
    }
    point = replace(start, **chosen)
    return State(point.z, point), Info(start, accepted)
