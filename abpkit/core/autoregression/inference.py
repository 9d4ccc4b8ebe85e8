"""The exact inferential step under a vector autoregression: one linear solve for all gaps.

The whitened innovations are affine in the path, ε = F z - c. So the posterior of the gaps x is
normal, with the precision FᵀF restricted to them. Its mean minimises |F z - c|². With white noise
added to c, the minimiser is an exact draw (Papandreou and Yuille, 2010).
"""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from abpkit.core.autoregression.model import Autoregression, Paths
from abpkit.core.autoregression.preconditioner import AlongEachGap
from abpkit.core.linalg import conjugate_gradient

TOLERANCE = 3e-4  # Of the residual, as a share of the first.
NARROW = 12


def _laid_out(values: Tensor) -> Tensor:
    """A narrow path is multiplied about twice as fast if each feature lies together in memory."""
    return values.T.contiguous().T if values.shape[1] <= NARROW else values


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
        """What the lags do not foretell of a path: Z_t - Σ_l Z_{t-l} A_l."""
        values = _laid_out(values)
        shocks = values.clone()
        for lag, transition in self.lagged:
            shocks[lag:].addmm_(values[:-lag], transition, alpha=-1)
        expected = values[self.earlier].flatten(2) @ self.process.transitions[:-1]
        shocks[self.young] = values[self.young] - expected.flatten(0, 1)[self.slots]
        return shocks

    def filter_transposed(self, shocks: Tensor) -> Tensor:
        shocks = _laid_out(shocks)
        values = shocks.clone()
        grown = shocks.clone().index_fill_(0, self.young, 0)
        for lag, transition in self.lagged:
            values[:-lag].addmm_(grown[lag:], transition.T.contiguous(), alpha=-1)
        pulls = (shocks[self.table] * self.is_step) @ self.process.transitions[:-1].mT
        return values.index_add_(0, self.earlier.flatten(), -pulls.view(-1, shocks.shape[1]))

    def shocks(self, values: Tensor) -> Tensor:
        """The shocks S_t η_t of a path."""
        return self.filter(values) - self.drift

    def whiten(self, innovations: Tensor) -> Tensor:
        return self._by_order(innovations, self.process.whiteners)

    def whiten_transposed(self, white: Tensor) -> Tensor:
        return self._by_order(white, self.process.whiteners.mT)


class GapPosterior:
    """The posterior p(gaps | observed). The `volatility` is S_t, as [steps, D]."""

    def __init__(self, innovations: Innovations, seen: Tensor, volatility: Tensor) -> None:
        self.innovations = innovations
        self.volatility = volatility
        # Feature by feature, so that each gap is a run of neighbours.
        features, steps = (~seen).T.nonzero().T
        self.gaps = steps, features
        self.preconditioner = AlongEachGap(innovations.process, steps, features, volatility)

    def mean(self, start: Tensor, iterations: int) -> Tensor:
        """The posterior mean, from a `start` that has the observed values and any guess between."""
        white = self.innovations.whiten(self.innovations.shocks(start) / self.volatility)
        return start + self._least_squares(-white, iterations)

    def deviation(self, rng: torch.Generator, iterations: int) -> Tensor:
        """The difference between a draw and the mean."""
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


def infer_path(
    process: Autoregression,
    paths: Paths,
    rng: torch.Generator | None = None,
    iterations: int = 100,
) -> Tensor:
    """The [steps, D] path with the posterior mean in its gaps or, given `rng`, with a draw.

    Examples:
        >>> from abpkit.core import fit_autoregression
        >>> y, ages = (-1.0) ** torch.arange(2000)[:, None], torch.arange(2000)
        >>> process = Autoregression(lags=[1])
        >>> fit_autoregression(process, Paths(y, y != 0, y**2, ages), y**2)
        >>> seen = ages[:, None] != 7
        >>> round(float(infer_path(process, Paths(y * seen, seen, y**2, ages))[7]), 1)
        -1.0
    """
    start = paths.values.nan_to_num()
    posterior = GapPosterior(Innovations(process, paths), paths.seen, torch.ones_like(start))
    return posterior.draw(start, rng, iterations) if rng else posterior.mean(start, iterations)
