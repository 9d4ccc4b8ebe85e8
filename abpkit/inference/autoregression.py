"""The exact inferential step under a vector autoregression: one linear solve for all gaps.

The whitened innovations are affine in the path, ε = F z - c. So the posterior of the gaps x is
normal, with the precision FᵀF restricted to them. Its mean minimises |F z - c|². With white noise
added to c, the minimiser is an exact draw (Papandreou and Yuille, 2010).
"""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from abpkit.model.autoregression import Autoregression, Paths
from abpkit.runtime.linalg import conjugate_gradient

TOLERANCE = 3e-4  # Of the residual, as a share of the first.
MOST_DOUBLINGS = 12  # The preconditioner reaches 2¹² steps along a gap.
WEAKEST_LINK = 0.02


class Innovations:
    """The map F from a path to its innovations, and its transpose. Both are [steps, D].

    Each product is taken for all steps with the full order's matrix, and then again for the young
    steps, which have fewer lags. Those stand in a table of [orders, steps], padded with step 0.
    """

    def __init__(self, process: Autoregression, paths: Paths) -> None:
        self.process = process
        by_order = process.steps_by_order(paths.ages)[:-1]
        self.young = torch.cat(by_order)
        self.table = pad_sequence(by_order, batch_first=True)
        is_step = pad_sequence([torch.ones_like(steps) for steps in by_order], batch_first=True)
        self.is_step = is_step[..., None]
        self.slots = is_step.flatten().nonzero()[:, 0]
        self.earlier = (self.table[..., None] - process.lags).clamp(min=0)
        transitions = process.transitions[-1].split(paths.values.shape[1])
        self.lagged = list(zip(process.lags.tolist(), transitions, strict=True))
        self.drift = self._by_order(paths.known, process.inputs)

    def _by_order(self, rows: Tensor, matrices: Tensor) -> Tensor:
        products = rows @ matrices[-1]
        products[self.young] = (rows[self.table] @ matrices[:-1]).flatten(0, 1)[self.slots]
        return products

    def filter(self, values: Tensor) -> Tensor:
        """Z_t - Σ_l Z_{t-l} A_l."""
        shocks = values.clone()
        for lag, transition in self.lagged:
            shocks[lag:].addmm_(values[:-lag], transition, alpha=-1)
        expected = values[self.earlier].flatten(2) @ self.process.transitions[:-1]
        shocks[self.young] = values[self.young] - expected.flatten(0, 1)[self.slots]
        return shocks

    def filter_transposed(self, shocks: Tensor) -> Tensor:
        values = shocks.clone()
        grown = shocks.index_fill(0, self.young, 0)
        for lag, transition in self.lagged:
            values[:-lag].addmm_(grown[lag:], transition.T, alpha=-1)
        pulls = (shocks[self.table] * self.is_step) @ self.process.transitions[:-1].mT
        return values.index_add_(0, self.earlier.flatten(), -pulls.view(-1, shocks.shape[1]))

    def shocks(self, values: Tensor) -> Tensor:
        """S_t η_t."""
        return self.filter(values) - self.drift

    def whiten(self, innovations: Tensor) -> Tensor:
        return self._by_order(innovations, self.process.whiteners)

    def whiten_transposed(self, white: Tensor) -> Tensor:
        return self._by_order(white, self.process.whiteners.mT)


class GapPosterior:
    """p(gaps | observed). volatility: [steps, D], the S_t."""

    def __init__(self, innovations: Innovations, seen: Tensor, volatility: Tensor) -> None:
        self.innovations = innovations
        self.volatility = volatility
        # Feature by feature, so that each gap is a run of neighbours.
        features, steps = (~seen).T.nonzero().T
        self.gaps = steps, features
        self.preconditioner = _AlongEachGap(innovations.process, steps, features, volatility)

    def mean(self, start: Tensor, iterations: int) -> Tensor:
        """start: a path with the observed values, and any guess in its gaps."""
        white = self.innovations.whiten(self.innovations.shocks(start) / self.volatility)
        return start + self._least_squares(-white, iterations)

    def deviation(self, rng: torch.Generator, iterations: int) -> Tensor:
        """A draw, less the mean."""
        noise = torch.randn(self.volatility.shape, generator=rng)
        return self._least_squares(noise.to(self.volatility.device), iterations)

    def draw(self, start: Tensor, rng: torch.Generator, iterations: int) -> Tensor:
        noise = torch.randn(start.shape, generator=rng).to(start.device)
        white = self.innovations.whiten(self.innovations.shocks(start) / self.volatility)
        return start + self._least_squares(noise - white, iterations)

    def _least_squares(self, target: Tensor, iterations: int) -> Tensor:
        """The path that is zero outside the gaps, and whose white innovations are nearest."""
        innovations = self.innovations

        def pulled_back(white: Tensor) -> Tensor:
            shocks = innovations.whiten_transposed(white) / self.volatility
            return innovations.filter_transposed(shocks)[self.gaps][None]

        def as_path(unknowns: Tensor) -> Tensor:
            return torch.zeros_like(target).index_put_(self.gaps, unknowns[0])

        def precision(unknowns: Tensor) -> Tensor:
            shocks = innovations.filter(as_path(unknowns))
            return pulled_back(innovations.whiten(shocks / self.volatility))

        solution = conjugate_gradient(
            precision, pulled_back(target), iterations, self.preconditioner, tolerance=TOLERANCE
        )
        return as_path(solution)


class _AlongEachGap:
    """The inverse of a tridiagonal stand-in for the precision, within each gap of each feature.

    It has the true diagonal, and the true response to a constant. Without it, a long gap would need
    as many iterations as it has steps. Its factors L D Lᵀ are inverted by Hillis and Steele's scan.
    """

    def __init__(
        self, process: Autoregression, steps: Tensor, features: Tensor, volatility: Tensor
    ) -> None:
        size = volatility.shape[1]
        identity = torch.eye(size, device=volatility.device)
        taps = torch.cat([identity, -process.transitions[-1]]).view(-1, size, size)
        taps = taps @ process.whiteners[-1]
        diagonal = taps.square().sum((0, 2))
        at_rest = taps.sum(0).square().sum(1)
        # The stand-in is the precision of a first-order process, with this correlation.
        root = (at_rest / diagonal).double().clamp(1e-8, 1).sqrt()
        correlation = ((1 - root * (2 - root**2).sqrt()) / (1 - root**2 + 1e-12)).clamp(1e-6, 1)[
            features
        ]

        def pivot(depth: Tensor) -> Tensor:
            """That of a Toeplitz matrix, so far into its gap."""
            square = correlation.square()
            return (1 - square ** (depth + 2)) / (1 - square ** (depth + 1)) / (1 + square)

        index = torch.arange(len(steps), device=steps.device)
        follows = (steps == steps.roll(1) + 1) & (features == features.roll(1))
        depth = index - index.masked_fill(follows, 0).cummax(0).values
        coupling = correlation / (1 + correlation.square())
        self.pivots = pivot(depth).float()
        self.scales = volatility[steps, features] * diagonal[features].rsqrt()
        self.links = [(follows * coupling / pivot((depth - 1).clamp(min=0))).float()]
        while len(self.links) < MOST_DOUBLINGS and self.links[-1].gt(WEAKEST_LINK).any():
            self.links.append(self.links[-1] * self.links[-1].roll(2 ** (len(self.links) - 1)))

    def __call__(self, residual: Tensor) -> Tensor:
        values = residual[0] * self.scales
        levels = [(2**level, links) for level, links in enumerate(self.links)]
        for reach, links in levels:
            values[reach:] += links[reach:] * values[:-reach]
        values /= self.pivots
        for reach, links in reversed(levels):
            values[:-reach] += links[reach:] * values[reach:]
        return (values * self.scales)[None]
