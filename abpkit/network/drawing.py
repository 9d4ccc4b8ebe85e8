"""Draws of Z from the posterior itself, by Hamiltonian Monte Carlo, whatever sampler trained."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from abpkit.core.samplers import Hmc
from abpkit.data.measurements import Measurements
from abpkit.network.recoverer import Inference
from abpkit.runtime.seeds import derive_seed

STEP_SIZE = 0.5
BURN_IN = 10  # The chains start near a mode, and so only have to widen.
MOVES_BETWEEN_DRAWS = 2


def posterior_draws(
    inference: Inference, known: Measurements, start: Tensor, count: int
) -> Iterator[Tensor]:
    """So many draws of every example's Z, along chains that leave from `start`."""
    exact = replace(inference.dynamics, sampler=Hmc(STEP_SIZE), step_size=STEP_SIZE, temperature=1)
    chains = replace(inference, dynamics=exact).chains(known, start.clone())
    for index in range(count):
        for move in range(MOVES_BETWEEN_DRAWS if index else BURN_IN):
            chains.sweep(derive_seed(inference.seed, "posterior", index, move))
        yield chains.latents.clone()


def signal_draws(
    inference: Inference, known: Measurements, start: Tensor, count: int
) -> Iterator[Tensor]:
    """The signals f(Z) at those same draws."""
    for latents in posterior_draws(inference, known, start, count):
        yield inference.expected(inference.outputs(latents, known.condition))
