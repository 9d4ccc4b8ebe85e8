"""A non-linear autoregression with a memory: h_t = (1 - μ) Z_t + μ h_{t-1}.

Each step picks an inferred frame s whose state (Z_s, h_s) is like the present one, and goes on as
that did: Z_{t+1} = Z_{s+1} + ρ A (Z_t - Z_s). So a draw keeps the clip's rhythm, stays where f
makes solid frames, and takes another branch wherever the clip comes near itself.
"""

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import Layout, Prior, hookimpl
from abpkit_plugins.priors.var import BURN_IN, Var

MEMORY, PERSISTENCE = 0.7, 0.8  # μ and ρ.
SOFTNESS = 0.15  # Of the choice of s, as a share of the squared recurrence distance.
WANDERING, MOST_WANDERING = 0.55, 0.7  # The linear prior's part in a draw, for that distance.
APART, PROBES = 6, 256  # Nearer frames than this are no recurrence.


class Recurrent(Var):
    """For frames: draws go on as like moments of the clip did. Inference uses its linear part."""

    trajectory: Tensor
    weights: Tensor

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        super().prepare(layout, rng)
        self.register_buffer("trajectory", torch.empty(0))
        self.register_buffer("weights", torch.empty(0))

    def fit(self, latents: Tensor, influence: Tensor) -> None:
        super().fit(latents, influence)
        self.trajectory = latents.clone()
        # Weighted so, the distance between latents is nearly that between their frames.
        self.weights = functional.normalize((influence + 1).sqrt(), dim=0)

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        linear = super().sample(shape, rng)
        if len(self.trajectory) < 3 * APART:
            return linear
        # A draw strays from the clip as the clip does from itself: not at all, if it repeats.
        share = min(WANDERING * _recurrence(self.trajectory * self.weights), MOST_WANDERING)
        followed = self._follow(BURN_IN + len(linear), rng)[BURN_IN:]
        return followed.mul_((1 - share**2) ** 0.5).add_(linear, alpha=share)

    def _follow(self, count: int, rng: torch.Generator) -> Tensor:
        known = self.trajectory
        memories = self.trajectory.clone()
        for time in range(1, len(known)):
            memories[time].lerp_(memories[time - 1], MEMORY)
        states = (torch.stack([known, memories], 1) * self.weights).flatten(1)
        reach = _recurrence(states) ** 2 + 1e-9
        uses = torch.zeros(len(known) - 1)
        like = int(torch.randint(len(uses), (), generator=rng))
        latents = known[like]
        memory = memories[like]
        frames = []
        for _ in range(count):
            state = (torch.stack([latents, memory]) * self.weights).flatten()
            # Frames that were used of late cost more, or a draw would circle at the clip's end.
            cost = (states[:-1] - state).square().sum(1) / reach + uses
            like = int(torch.multinomial((-cost / SOFTNESS).softmax(0), 1, generator=rng))
            uses.mul_(1 - 2 / len(known))[like] += 1
            latents = known[like + 1] + PERSISTENCE * self.transition @ (latents - known[like])
            memory = latents.lerp(memory, MEMORY)
            frames.append(latents)
        return torch.stack(frames)


def _recurrence(points: Tensor) -> float:
    """The typical distance from a point of a sequence to the nearest at another time."""
    times = torch.arange(len(points))
    probes = times[:: -(-len(points) // PROBES)]
    distances = torch.cdist(points[probes].double(), points.double())
    distances[(probes[:, None] - times).abs() <= APART] = torch.inf
    return float(distances.amin(1).median())


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"recurrent": Recurrent}
