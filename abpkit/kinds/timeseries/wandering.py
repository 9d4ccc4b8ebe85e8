"""A Gaussian process for a level that wanders, averaged over many kernels by their evidence.

The level is y = c + s · L w, with w white, L Lᵀ a kernel, and vague priors on c and on s. The known
blocks come first, so L gives the evidence for each kernel and the posterior of the other blocks.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

ROUGH_LENGTHS = (1, 3, 10, 30, 1000)  # In blocks. The last is in effect a random walk,
SMOOTH_LENGTHS = (3, 10, 30, 300)  # and here a slope that is one.
NOISES = (1e-3, 0.1, 1, 10)  # These three are variances, beside that of a change in one block.
SLOPES = (0, 0.1, 1e3)
SEASONS = (0, 100)
TRUSTS = (1.0, 0.0)  # In what other series foretell.
HINDSIGHT = 2.0  # In nats. That was fitted to the same readings, which flatters its evidence.
HEAD_START = 4.0  # In nats, for the plain random walk. It has about a third of the prior.
HINT_ERROR = 0.2  # The variance of a hint under a random walk.
# More, in draws. A hint is a forecast, and under a random walk leaves half of a block's variance.
HINT_DOUBT = 0.9
HINT_NOISE = 10  # More, for each unit of the level that has no memory.
CONSTANT = 1e6
NEGLIGIBLE = 1e-3
PARTS = 4  # A block is the mean of so many points.


def _shapes(blocks: Tensor) -> Tensor:
    """[kernels, n, n]: Matérn's of orders ½ and 3/2, for the means of some numbered blocks."""
    points = torch.arange(PARTS, dtype=torch.float64) / PARTS
    lags = torch.arange(int(blocks.max() - blocks.min()) + 1)
    distances = (lags[:, None] + (points[:, None] - points).flatten()).abs()
    rough = [(-distances / length).exp() for length in ROUGH_LENGTHS]
    smooth = [(1 + distances / length) * (-distances / length).exp() for length in SMOOTH_LENGTHS]
    by_lag = torch.stack(rough + smooth).mean(2)
    by_lag /= 2 * (by_lag[:, :1] - by_lag[:, 1:2])
    return by_lag[:, (blocks[:, None] - blocks).abs()]


def _kernels(blocks: Tensor, seasons: Tensor, is_hint: Tensor) -> Tensor:
    places = blocks.double() - blocks.double().mean()
    hints = is_hint.double().diag()
    noise = (blocks[:, None] == blocks).double() + HINT_NOISE * hints
    choices = itertools.product(NOISES, SLOPES, SEASONS if seasons.shape[1] else SEASONS[:1])
    terms = torch.stack([noise, places.outer(places), seasons @ seasons.T])
    added = torch.tensordot(torch.tensor(list(choices), dtype=torch.float64), terms, 1)
    lengths = torch.tensor(ROUGH_LENGTHS + SMOOTH_LENGTHS)[:, None, None]
    shapes = _shapes(blocks) + hints * (HINT_ERROR + HINT_NOISE / lengths**2)
    return (shapes[:, None] + added + CONSTANT).flatten(0, 1)


def _log_priors(n_kernels: int) -> Tensor:
    """A random walk's fill is the straight line, which only clear evidence should overrule."""
    n_shapes = len(ROUGH_LENGTHS + SMOOTH_LENGTHS)
    priors = torch.zeros(n_kernels, dtype=torch.float64)
    priors.view(n_shapes, len(NOISES), len(SLOPES), -1)[len(ROUGH_LENGTHS) - 1, 0, 0] = HEAD_START
    return priors


@dataclass(frozen=True)
class Wandering:
    """The posterior of some blocks' levels.

    For each kernel, chances: its own. means: [unknown]. roots: those of their covariance.
    """

    chances: Tensor
    means: Tensor
    roots: Tensor
    n_known: int

    @classmethod
    def of(
        cls,
        blocks: Tensor,
        levels: Tensor,
        foretold: Tensor,
        seasons: Tensor,
        n_known: int,
        n_hints: int,
    ) -> Self:
        """The numbered `blocks` are the known ones, those with a hint, and the unknown ones.

        A hint is a guess from the readings beside a block. It counts if the level has a memory.
        levels: of each block. seasons: [blocks, factors], such as the year's harmonics.
        foretold: what other series say of each level. Each kernel is tried with that and without.
        """
        n_given = n_known + n_hints
        index = torch.arange(len(blocks))
        is_hint = (index >= n_known) & (index < n_given)
        covariances = _kernels(blocks, seasons, is_hint)
        roots = torch.linalg.cholesky(covariances)
        given = roots[:, :n_given, :n_given]
        trusts = torch.tensor(TRUSTS if foretold.any() else TRUSTS[:1], dtype=torch.float64)
        offsets = foretold[:, None] * trusts
        offsets += (levels[:, None] - offsets)[:n_known].mean(0)
        # From here on, the first axis is the kernel's and the last is the trust's.
        residuals = (levels[:, None] - offsets)[:n_given]
        white = torch.linalg.solve_triangular(given, residuals, upper=False)
        variances = white[:, :n_known].square().sum(1) / (n_known - 1) + 1e-20
        volumes = given.diagonal(dim1=1, dim2=2)[:, :n_known].log().sum(1, keepdim=True)
        evidence = -volumes - (n_known - 1) / 2 * variances.log() - HINDSIGHT * trusts
        evidence += _log_priors(len(evidence))[:, None]
        chances = (evidence - evidence.max()).exp()
        kernels, choices = (chances > NEGLIGIBLE).nonzero().T
        means = (offsets[n_given:] + roots[:, n_given:, :n_given] @ white)[kernels, :, choices]
        roots = torch.linalg.cholesky(covariances[kernels] + HINT_DOUBT * is_hint.double().diag())
        roots = roots[:, n_given:, n_given:] * variances[kernels, choices, None, None].sqrt()
        chances = chances[kernels, choices]
        return cls(chances / chances.sum(), means, roots, n_known)

    @property
    def mean(self) -> Tensor:
        return self.chances @ self.means

    def deviation(self, rng: torch.Generator) -> Tensor:
        """A draw less the mean. Under one kernel it is Student's t, as the scale is not known."""
        kernel = int(torch.multinomial(self.chances, 1, generator=rng))
        white = torch.randn(self.means.shape[1], generator=rng, dtype=torch.float64)
        scale = 1 / math.sqrt(torch.randn(self.n_known - 1, generator=rng).square().mean())
        return self.means[kernel] + scale * self.roots[kernel] @ white - self.mean
