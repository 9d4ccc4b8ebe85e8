"""Alternating gradient descent."""

import copy

import torch

from abpkit.core import Info, Langevin, Posterior, Sampler, State
from abpkit.plugin import hookimpl


class Gradient(Langevin):
    """Langevin dynamics without noise, which finds the posterior's mode at any temperature."""

    def step(
        self, posterior: Posterior, state: State, rng: torch.Generator | None
    ) -> tuple[State, Info]:
        cold = copy.copy(self)
        cold.temperature = 0.0
        return Langevin.step(cold, posterior, state, rng)


@hookimpl
def abp_samplers() -> dict[str, type[Sampler]]:
    return {"gradient": Gradient}
