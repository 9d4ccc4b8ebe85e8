"""What one checks of Markov chains, and of a prior that is to match them."""

import warnings

import torch
from torch import Tensor

from abpkit.inference.chains import Chains
from abpkit.runtime.errors import AbpWarning

MOST_ROWS = 4096
FAR = 2.5  # In units of the inferred latents' spread, or of N(0, I)'s if that is more.


def chain_statistics(chains: Chains) -> dict[str, float]:
    """The statistics of this process's chains, since they were last asked for.

    The acceptance is 1 for a sampler that has no Metropolis test. The step size is s after
    preconditioning. It and the mean and the variance of Z are averaged over the factors.
    """
    stride = -(-len(chains.latents) // MOST_ROWS)
    rows = torch.arange(0, len(chains.latents), stride, device=chains.latents.device)
    vectors = _vectors(chains.model.generator.interior(chains.latents[rows]))
    step_size = chains.dynamics.step_size * chains.stiffness(rows).rsqrt().mean()
    figures = torch.stack([step_size, vectors.mean(), vectors.var(0, correction=0).mean()])
    size, mean, variance, accepted, proposed = torch.cat([figures, chains.model.moves]).tolist()
    chains.model.moves.zero_()
    acceptance = accepted / proposed if proposed else 1.0
    return {"acceptance": acceptance, "step_size": size, "z_mean": mean, "z_variance": variance}


def warn_of_far_draws(draws: Tensor, inferred: Tensor, prior: str) -> None:
    """Warn if a prior's draws lie where the generator was never trained."""
    known = _vectors(inferred[:: -(-len(inferred) // MOST_ROWS)])
    centre = known.mean(0)
    spread = (known - centre).square().mean().clamp(min=1).sqrt()
    distance = float((_vectors(draws) - centre).square().mean().sqrt() / spread)
    if not distance <= FAR:
        warnings.warn(
            f"--prior {prior}: its draws lie {distance:.3g} times as far out as the inferred Z, so "
            "samples will be poor. If it learns, lower --prior-learning-rate.",
            AbpWarning,
            stacklevel=1,
        )


def _vectors(latents: Tensor) -> Tensor:
    """The [count, d] factors of some latents, with each cell of a field as a row."""
    return latents.movedim(1, -1).flatten(0, -2)
