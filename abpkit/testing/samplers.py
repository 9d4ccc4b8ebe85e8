"""The check of a sampler, against the closed form of a linear Gaussian model."""

import copy

import torch
from torch import Tensor

from abpkit import core
from abpkit.api.parts import AnySampler
from abpkit.model.registry import Registry
from abpkit.runtime.seeds import stream
from abpkit.testing.complaints import asserting, require

CHAINS = 2000
STEP = 0.3  # In posterior deviations. Without a Metropolis test, variances are then 3% too large.
TOLERANCE = 0.15  # So many chains find a whitened covariance to within about 0.03.
SIGMA = 0.5
# The second factor is known 20 times as well as the third, and the first two are correlated.
LOADINGS = ((1.0, 0.5, 0.0, 2.0), (4.0, -9.0, 0.0, 7.0), (0.0, 0.0, 0.3, 1.0))
Y = (1.0, -2.0, 0.5, torch.nan)


def check_sampler(spec: AnySampler, steps: int = 300, finds_mode: bool = False) -> None:
    """Check that a `sampler` reaches a posterior's mean and covariance, at two temperatures.

    Its `step_size` is replaced by one for each factor, as it is in training.

    Args:
        spec: A name, or an `abpkit.core.Sampler`.
        steps: So many are enough for it to forget its start, at 0.3 posterior deviations each.
        finds_mode: It has no noise, so its chains must all end at the mean.

    Examples:
        >>> check_sampler("langevin")
    """
    with asserting():
        sampler = copy.copy(Registry().sampler(spec))
    loadings = torch.tensor(LOADINGS, requires_grad=True)
    y = torch.tensor(Y)
    posterior = core.Posterior(
        lambda z: z @ loadings, y.expand(CHAINS, -1), likelihood=core.Gaussian(SIGMA)
    )
    seen = loadings.detach()[:, ~y.isnan()]
    precision = torch.eye(len(seen)) + seen @ seen.T / SIGMA**2
    mean = torch.linalg.solve(precision, seen @ y[~y.isnan()] / SIGMA**2)
    start = torch.zeros(CHAINS, len(seen))
    vars(sampler)["step_variance"] = (STEP**2 / precision.diagonal()).expand_as(start)

    first, again = (sampler.run(posterior, start, 2, stream(1)) for _ in range(2))
    require(first.shape == start.shape, "run changes the shape of the latents")
    require(first.equal(again), "it uses randomness other than its rng, or keeps state in itself")
    require(not start.any(), "run changes the latents that it is given")
    require(loadings.grad is None, "it leaves a gradient in the generator's weights")
    for temperature in (1.0, 0.25):
        vars(sampler)["temperature"] = temperature
        z = sampler.run(posterior, start, steps, stream(2))
        whitened = (z - mean) @ torch.linalg.cholesky(precision)
        _check_moments(whitened, 0.0 if finds_mode else temperature)


def _check_moments(whitened: Tensor, variance: float) -> None:
    """The draws must have a mean of 0, and so much variance in every direction."""
    require(whitened.isfinite().all(), "it diverges: does it read self.step_size in each step?")
    require(whitened.mean(0).abs().max() < TOLERANCE, "its draws miss the posterior's mean")
    excess = whitened.T.cov() - variance * torch.eye(whitened.shape[1])
    require(
        excess.abs().max() < TOLERANCE * max(variance, 0.01),
        f"its draws miss the posterior's covariance at a temperature of {variance:g}",
    )
