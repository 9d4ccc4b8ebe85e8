"""Probabilistic PCA of coarse pictures, learned from their observed pixels alone.

Training must start from a good guess at the holes. From a smooth fill, some factor comes to mean
"the middle is hidden", and no observed pixel ever corrects what f then paints there.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.recovery.interpolation.gaps import push_pull
from abpkit.runtime.linalg import conjugate_gradient, principal_components

SIDE = 32
RANK = 128
EXAMPLES_A_FACTOR = 8
ROUNDS, ITERATIONS = 4, 4
# What the factors miss is alike in neighbouring pixels. So however many are observed, they tell
# only about as much as this many independent values would.
INDEPENDENT_VALUES = 130
RIDGE = 0.6  # Scales the factors' doubt, which the tempering above makes too large.


class LowRank(nn.Module):
    """A picture is its mean plus `factors @ loadings`, enlarged. It is empty until fitted."""

    loadings: Tensor  # [rank, channels, height, width], for factors of unit variance.
    mean: Tensor
    noise: Tensor  # The variance of what they miss.

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("loadings", torch.empty(0))
        self.register_buffer("noise", torch.ones(()))
        self.register_buffer("mean", torch.empty(0))

    def fit(self, parts: Iterable[Measurements], mean: Tensor, rng: torch.Generator) -> None:
        """Alternate least squares for the factors and the loadings. mean: [1, channels, H, W]."""
        self.mean = mean.clone()
        sums, weights = map(torch.cat, zip(*map(self._coarse, parts), strict=True))
        shape, rows = sums.shape[1:], sums.flatten(1)
        if (rank := min(RANK, len(rows) // EXAMPLES_A_FACTOR)) < 1:
            return
        basis = principal_components(rows[:: len(rows) // 2000 + 1].cpu(), rank, rng)[1].to(rows)
        if not len(basis):
            return
        factors = rows @ basis.T
        loadings = basis * factors.std(0)[:, None] / weights.mean()
        factors = factors / factors.std(0)
        for _ in range(1 if weights.eq(1).all() else ROUNDS):
            self.loadings = loadings.unflatten(1, shape)
            missed = sums - weights * (factors @ loadings).view(sums.shape)
            self.noise = missed.square_().sum() / weights.square().expand_as(sums).sum() + 1e-6
            factors, doubt = self._factors(sums, weights, factors, ITERATIONS)
            loadings = _loadings(sums, weights, factors, RIDGE * doubt, loadings)
            factors, loadings = _standardised(factors, doubt, loadings)
        self.loadings = loadings.unflatten(1, shape).half()

    def forward(self, measurements: Measurements) -> Tensor:
        """The expected pictures, given the observed pixels."""
        sums, weights = self._coarse(measurements)
        start = sums.new_zeros(len(sums), len(self.loadings))
        factors = self._factors(sums, weights, start, 4 * ITERATIONS)[0]
        coarse = (factors @ self.loadings.flatten(1).float()).view(sums.shape)
        return self.mean + functional.interpolate(coarse, self.mean.shape[2:], mode="bicubic")

    def fill(self, measurements: Measurements) -> Tensor:
        """A quick guess at the whole pictures, which keeps the observed pixels."""
        if measurements.mask is None:
            return measurements.values
        guess = self(measurements)
        return (guess + push_pull(measurements.values - guess, measurements.mask)).clamp_(0, 1)

    @property
    def fitted(self) -> bool:
        return len(self.loadings) > 0

    def _coarse(self, measurements: Measurements) -> tuple[Tensor, Tensor]:
        """For each cell: its observed differences from the mean, and the share that is observed."""
        values = measurements.values
        seen = measurements.observed[:, :1] if measurements.mask is None else measurements.mask
        factor = math.ceil(max(values.shape[2:]) / SIDE)
        size = math.ceil(values.shape[2] / factor), math.ceil(values.shape[3] / factor)
        sums = functional.adaptive_avg_pool2d((values - self.mean) * seen, size)
        return sums, functional.adaptive_avg_pool2d(seen.float(), size)

    def _factors(
        self, sums: Tensor, weights: Tensor, start: Tensor, iterations: int
    ) -> tuple[Tensor, Tensor]:
        """Their posterior means, and about their mean posterior variance."""
        loadings, share = self.loadings.flatten(1).float(), weights.mean((1, 2, 3))[:, None]
        ridge = self.noise * (share * sums[0].numel() / INDEPENDENT_VALUES).clamp(min=1)
        diagonal = share * loadings.square().sum(1) + ridge

        def operator(factors: Tensor) -> Tensor:
            seen = (factors @ loadings).view(sums.shape).mul_(weights)
            return seen.flatten(1) @ loadings.T + ridge * factors

        target = sums.flatten(1) @ loadings.T - operator(start)
        change = conjugate_gradient(operator, target, iterations, lambda v: v / diagonal)
        return start + change, (ridge / diagonal).mean(0)


def _loadings(
    sums: Tensor, weights: Tensor, factors: Tensor, doubt: Tensor, start: Tensor
) -> Tensor:
    """One regression on the factors for each value of a cell, over the examples that show it."""
    ridge = (weights.sum(0) + 1).expand(sums.shape[1:]).reshape(-1, 1) * doubt

    def operator(columns: Tensor) -> Tensor:
        seen = (factors @ columns.T).view(sums.shape).mul_(weights)
        return seen.flatten(1).T @ factors + ridge * columns

    target = sums.flatten(1).T @ factors - operator(start.T)
    return start + conjugate_gradient(operator, target, ITERATIONS).T


def _standardised(factors: Tensor, doubt: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """The same product, from factors of unit variance and loadings at right angles."""
    root = torch.linalg.cholesky(factors.T @ factors / len(factors) + doubt.diag()).T
    loadings = root @ loadings
    turn = torch.linalg.eigh(loadings @ loadings.T)[1]
    return factors @ root.inverse() @ turn, turn.T @ loadings
