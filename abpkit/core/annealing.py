"""The likelihood log p(Y; W), by annealed importance sampling (Neal, 2001).

Chains start from N(0, I), and follow the densities

    f_β(Z) = N(Z; 0, I) exp(-β D(Z)),    where D(Z) = -log p(Y, Z; W) + log N(Z; 0, I),

as β rises from 0 to 1. A chain's weight is w = exp(-Σₜ (βₜ - βₜ₋₁) D(Zₜ₋₁)), and its mean is
p(Y; W). So log w is too low on average. A chain that runs backwards from an exact draw of the
posterior is too high on average, and the two enclose the truth (Grosse et al., 2015).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import torch
from torch import Tensor

from abpkit.core.noise import normal
from abpkit.core.posterior import Point, Posterior
from abpkit.core.priors import Normal
from abpkit.core.samplers import Hmc, State
from abpkit.core.tensors import per_example

TEMPERATURES = 2000
CHAINS = 8
POWER = 4  # β is (t / T)⁴, since the density changes fastest while β is small.
LEAPS = 3  # About a quarter of a period, after which a move has forgotten its energy.
ACCEPTANCE = 0.9
ADAPTATION = 0.05  # The weight of one move in the scout's running means.
BASE = Normal()


def log_likelihood(
    posterior: Posterior,
    latent_dim: int | Sequence[int],
    rng: torch.Generator | None = None,
    *,
    temperatures: int = TEMPERATURES,
    chains: int = CHAINS,
) -> Tensor:
    """An estimate of log p(Y; W) for each example's observed values, in nats, as [batch].

    It has every constant, if the energies of the prior and the likelihood do. On average it is a
    little too low, and less so with more `temperatures`. `latent_dim` may be the shape of one Z.

    Examples:
        >>> from abpkit.core import Gaussian
        >>> posterior = Posterior(lambda z: 3 * z, torch.tensor([[5.0]]), likelihood=Gaussian(4.0))
        >>> estimate = log_likelihood(posterior, 1, torch.Generator(), temperatures=200)
        >>> round(float(estimate))  # Y is N(0, 5²), so the truth is -3.03.
        -3
    """
    shape = (latent_dim,) if isinstance(latent_dim, int) else tuple(latent_dim)
    like = posterior.y.new_empty(len(posterior.y), *shape)
    return Annealing(posterior.repeated, rng, temperatures, chains).forwards(like)


def likelihood_bounds(
    posterior: Posterior,
    z: Tensor,
    rng: torch.Generator | None = None,
    *,
    temperatures: int = TEMPERATURES,
    chains: int = CHAINS,
) -> tuple[Tensor, Tensor]:
    """A lower and an upper bound on log p(Y; W), where Y was simulated from the prior's draws `z`.

    Each is [batch], and holds on average. The first is what `log_likelihood` gives, so their mean
    gap bounds its error on data that is like the model's own.

    Examples:
        >>> rng = torch.Generator().manual_seed(0)
        >>> z = torch.randn(50, 2, generator=rng)
        >>> y = z + 0.3 * torch.randn(50, 2, generator=rng)
        >>> low, high = likelihood_bounds(Posterior(lambda z: z, y), z, rng, temperatures=100)
        >>> bool((high - low).mean().abs() < 0.2)
        True
    """
    annealing = Annealing(posterior.repeated, rng, temperatures, chains)
    return annealing.forwards(z), annealing.backwards(z)


class _Bridge(Posterior):
    """The density f_β, as a posterior whose prior is N(0, I), and whose data's energy is β D."""

    def __init__(self, target: Posterior) -> None:
        self.target = target
        self.prior = BASE
        self.beta = 1.0

    @torch.no_grad()
    def at(self, z: Tensor, learning: Sequence[Tensor] = ()) -> Point:
        point = self.target.at(z)
        excess = self.target.energy_at(point) - BASE.energy(z)
        nothing = z[:, :0]  # No move needs f(Z), which each Metropolis test would copy.
        gradient = point.gradient - z
        return Point(z, nothing, nothing, self.beta * excess, self.beta * gradient, None)

    def moved_to(self, beta: float, point: Point) -> Point:
        """Change β, and give the same point under it with no pass through f."""
        ratio = beta / self.beta
        self.beta = beta
        energy = ratio * point.data_energy
        return replace(point, data_energy=energy, data_gradient=ratio * point.data_gradient)

    @torch.no_grad()
    def constant(self, z: Tensor) -> Tensor:
        """The terms of the target's energy that its points leave out."""
        return self.target.energy(z) - self.target.energy_at(self.target.at(z))


class _Scout:
    """Finds each example's step from one more chain, which is not counted.

    A step that depended on a counted chain would bias that chain's weight. The mean square of the
    energy's gradient is its mean curvature, and so tells how wide each factor is.
    """

    def __init__(self, like: Tensor) -> None:
        self.curvature = torch.ones_like(like)
        self.scale = like.new_full((len(like),), 0.5)

    @property
    def step_size(self) -> Tensor:
        return per_example(self.scale, self.curvature) * self.curvature.rsqrt()

    def observe(self, point: Point, accepted: Tensor) -> None:
        """Learn from a move of all the chains, of which the scouts come first."""
        count = len(self.scale)
        self.curvature.lerp_(point.gradient[:count].square(), ADAPTATION)
        self.scale *= (ADAPTATION * (accepted[:count].float() - ACCEPTANCE)).exp()


@dataclass
class Annealing:
    """Runs chains between N(0, I) and a posterior, with one Hamiltonian move at each β.

    Attributes:
        repeated: Gives the posterior of so many copies of the batch, one after another.
        report: Is told the share of a run that is done.
    """

    repeated: Callable[[int], Posterior]
    rng: torch.Generator | None
    temperatures: int = TEMPERATURES
    chains: int = CHAINS
    report: Callable[[float], object] = lambda done: None
    _step_sizes: list[Tensor] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in ("temperatures", "chains"):
            if getattr(self, name) < 1:
                raise ValueError(f"{name}: it is {getattr(self, name)}. Give 1 or more.")
        self._betas = [(t / self.temperatures) ** POWER for t in range(self.temperatures + 1)]

    def forwards(self, like: Tensor) -> Tensor:
        """The log of the mean weight of each example's chains. Its Z is shaped `like` this."""
        count = len(like)
        bridge = _Bridge(self.repeated(self.chains + 1))
        scout = _Scout(like)
        point = bridge.at(normal(torch.cat([like] * (self.chains + 1)), self.rng))
        log_weights = -bridge.constant(point.z).double()
        self._step_sizes = []
        for index, (previous, beta) in enumerate(pairwise(self._betas), start=1):
            log_weights -= (beta - previous) / bridge.beta * point.data_energy.double()
            self._step_sizes.append(scout.step_size)
            point, accepted = self._move(bridge, bridge.moved_to(beta, point), scout.step_size)
            scout.observe(point, accepted)
            self.report(index / self.temperatures)
        return self._log_mean(log_weights[count:]).to(like)

    def backwards(self, z: Tensor) -> Tensor:
        """The same estimate from exact draws `z`, with the steps that `forwards` has found."""
        bridge = _Bridge(self.repeated(self.chains))
        point = bridge.at(torch.cat([z.detach()] * self.chains))
        log_weights = bridge.constant(point.z).double()
        moves = list(zip(pairwise(self._betas), self._step_sizes, strict=True))
        for index, ((lower, beta), step_size) in enumerate(reversed(moves), start=1):
            point, _ = self._move(bridge, bridge.moved_to(beta, point), step_size)
            log_weights += (beta - lower) / beta * point.data_energy.double()
            self.report(index / self.temperatures)
        return -self._log_mean(log_weights).to(z)

    def _move(self, bridge: _Bridge, point: Point, step_size: Tensor) -> tuple[Point, Tensor]:
        """One move of every chain, and which of them took it."""
        sampler = Hmc(torch.cat([step_size] * (len(point.z) // len(step_size))), leaps=LEAPS)
        state, info = sampler.step(bridge, State(point.z, point), self.rng)
        assert state.point is not None and info.accepted is not None
        return state.point, info.accepted

    def _log_mean(self, log_weights: Tensor) -> Tensor:
        return log_weights.view(self.chains, -1).logsumexp(0) - math.log(self.chains)
