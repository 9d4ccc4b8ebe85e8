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
CONSTANT = 1e6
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


def _kernels(blocks: Tensor, seasons: Tensor) -> Tensor:
    places = blocks.double() - blocks.double().mean()
    noise = torch.eye(len(blocks), dtype=torch.float64)
    choices = itertools.product(NOISES, SLOPES, SEASONS if seasons.shape[1] else SEASONS[:1])
    terms = torch.stack([noise, places.outer(places), seasons @ seasons.T])
    added = torch.tensordot(torch.tensor(list(choices), dtype=torch.float64), terms, 1)
    return (_shapes(blocks)[:, None] + added + CONSTANT).flatten(0, 1)


@dataclass(frozen=True)
class Wandering:
    """The posterior of some blocks' levels, given those that are known and a few at the edges.

    For each kernel, chances: its own. means: [unknown]. gains: [unknown, edges], by which a change
    at the edges moves them. roots: [unknown, unknown], the root of their covariance.
    """

    chances: Tensor
    means: Tensor
    gains: Tensor
    roots: Tensor
    n_known: int

    @classmethod
    def of(
        cls, blocks: Tensor, levels: Tensor, seasons: Tensor, n_known: int, n_edges: int
    ) -> Self:
        """The numbered `blocks` are the known ones, the edges and then the unknown ones.

        levels: of each block. seasons: [blocks, factors], such as the year's harmonics.
        """
        n_given = n_known + n_edges
        centre = levels[:n_known].mean()
        roots = torch.linalg.cholesky(_kernels(blocks, seasons))
        given = roots[:, :n_given, :n_given]
        gains = torch.linalg.solve_triangular(
            given, roots[:, n_given:, :n_given], upper=False, left=False
        )
        values = levels[:n_given] - centre
        white = torch.linalg.solve_triangular(given, values[:, None], upper=False)[:, :n_known, 0]
        variances = white.square().sum(1) / (n_known - 1) + 1e-20
        volumes = given.diagonal(dim1=1, dim2=2)[:, :n_known].log().sum(1)
        chances = (-volumes - (n_known - 1) / 2 * variances.log()).softmax(0)
        kept = chances > 1e-3 * chances.max()
        roots = roots[kept, n_given:, n_given:] * variances[kept, None, None].sqrt()
        means = centre + gains[kept] @ values
        return cls(
            chances[kept] / chances[kept].sum(), means, gains[kept, :, n_known:], roots, n_known
        )

    @property
    def mean(self) -> Tensor:
        return self.chances @ self.means

    def deviation(self, at_edges: Tensor, rng: torch.Generator) -> Tensor:
        """A draw less the mean, where the edges have strayed by so much. It is Student's t."""
        kernel = int(torch.multinomial(self.chances, 1, generator=rng))
        white = torch.randn(self.means.shape[1], generator=rng, dtype=torch.float64)
        scale = 1 / math.sqrt(torch.randn(self.n_known - 1, generator=rng).square().mean())
        drawn = self.means[kernel] + self.gains[kernel] @ at_edges
        return drawn + scale * self.roots[kernel] @ white - self.mean
