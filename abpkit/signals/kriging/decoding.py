"""Kriging for indirect measurements. It needs only a sensor's `forward`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from abpkit.core.linalg import Operator, conjugate_gradient
from abpkit.core.tensors import per_example
from abpkit.data.measurements import Measurements
from abpkit.runtime.seeds import stream

NUGGET = 1e-4  # The least noise in measurements, as a share of their variance.
LARGEST_GRAM = 4096  # Up to so many measurements, tabulating their covariance beats iterating.
ITERATIONS = 30
NEWTON_STEPS = (1.0, 1.0, 0.5, 0.25)
_NUDGE = 0.01


def is_linear(
    sense: Callable[[Tensor, Measurements], Tensor], known: Measurements, like: Tensor
) -> bool:
    """Apart from an offset."""
    first, second = torch.rand(2, 1, *like.shape[1:], generator=stream(0, "linearity"))
    points = (first, second - 0.5, (first + second - 0.5) / 2)
    at_first, at_second, midway = (sense(x.to(like.device), known[:1]) for x in points)
    mean = (at_first + at_second) / 2
    return bool((midway - mean).norm() <= 1e-3 * mean.norm())


@dataclass
class Decoder:
    """Finds the signals nearest to a guess that agree with their indirect measurements.

    That is around + K Sᵀ (S K Sᵀ + noise)⁻¹ (Y - S around), by Gauss-Newton steps if S bends.
    sense: S, for signals acquired as some measurements were. covariance: K, for such signals.
    """

    sense: Callable[[Tensor, Measurements], Tensor]
    covariance: Callable[[Tensor, float], Operator]
    length: float
    nugget: float = NUGGET
    _table: tuple[Tensor, Tensor] | None = None  # A mask, and the inverse under it.

    def __call__(self, known: Measurements, around: Tensor) -> Tensor:
        if not is_linear(self.sense, known, around):
            return self._gauss_newton(known, around)
        solve = self._tabulated(known, around) or partial(self._iterate, known, around, None)
        return around + self._spread(solve(self._residual(known, around)), known, around)

    def free(self, known: Measurements, like: Tensor) -> Operator | None:
        """A smoothing whose results the sensor does not see, if that is cheap to apply."""
        if not is_linear(self.sense, known, like) or not (solve := self._tabulated(known, like)):
            return None
        smooth = self.covariance(like, self.length)

        def unseen(signals: Tensor) -> Tensor:
            signals = smooth(signals)
            return signals - self._spread(solve(self._measure(signals, known)), known, like)

        return unseen

    def _gauss_newton(self, known: Measurements, around: Tensor) -> Tensor:
        signals = around
        residual = self._residual(known, around)
        for step in NEWTON_STEPS:
            target = residual + self._measure(signals - around, known, signals) * known.observed
            weights = self._iterate(known, around, signals, target)
            trial = signals.lerp(around + self._spread(weights, known, around, signals), step)
            left = self._residual(known, trial)
            better = left.flatten(1).norm(dim=1) < residual.flatten(1).norm(dim=1)
            signals = trial.where(per_example(better, trial), signals)
            residual = left.where(per_example(better, left), residual)
        return signals

    def _residual(self, known: Measurements, signals: Tensor) -> Tensor:
        return (known.values - self.sense(signals, known)) * known.observed

    def _measure(self, signals: Tensor, known: Measurements, at: Tensor | None = None) -> Tensor:
        """S, without any offset that the sensor adds; or its derivative `at` some signals."""
        if at is None:
            zeros = torch.zeros_like(signals[: 1 if known.acquisition is None else None])
            return self.sense(signals, known) - self.sense(zeros, known)
        scale = _NUDGE / signals.flatten(1).abs().amax(1).clamp(min=1e-30)
        change = self.sense(at + per_example(scale, at) * signals, known) - self.sense(at, known)
        return change / per_example(scale, change)

    def _spread(
        self, weights: Tensor, known: Measurements, like: Tensor, at: Tensor | None = None
    ) -> Tensor:
        """K Sᵀ."""
        with torch.enable_grad():
            leaf = like.new_zeros(len(weights), *like.shape[1:]) if at is None else at.clone()
            (adjoint,) = torch.autograd.grad(
                self.sense(leaf.requires_grad_(), known), leaf, weights
            )
        return self.covariance(like, self.length)(adjoint)

    def _iterate(
        self, known: Measurements, like: Tensor, at: Tensor | None, target: Tensor
    ) -> Tensor:
        def gram(weights: Tensor) -> Tensor:
            return self._measure(self._spread(weights, known, like, at), known, at) * known.observed

        signs = 2.0 * torch.randint(2, target.shape[1:], generator=stream(0, "trace")) - 1
        signs = signs.to(target.device) * known.observed
        variance = (signs * gram(signs)).flatten(1).sum(1) / known.counts.clamp(min=1)
        noise = per_example(self.nugget * variance, target)
        return conjugate_gradient(lambda w: gram(w).addcmul_(noise, w), target, ITERATIONS)

    def _tabulated(self, known: Measurements, like: Tensor) -> Operator | None:
        """(S K Sᵀ + noise)⁻¹, if it is small and all the examples share it."""
        seen = known.observed.flatten(1)
        shared = known.acquisition is None and seen.eq(seen[0]).all()
        if seen.shape[1] > LARGEST_GRAM or not shared:
            return None
        if self._table is None or not self._table[0].equal(seen[0]):
            identity = torch.eye(seen.shape[1], device=like.device)
            probes = identity.unflatten(1, known.values.shape[1:]).split(256)
            columns = [self._measure(self._spread(part, known, like), known) for part in probes]
            gram = torch.cat(columns).flatten(1).double()
            both = torch.outer(seen[0], seen[0])
            inverse = (gram * both + self.nugget * gram.diagonal().mean() * identity).inverse()
            self._table = seen[0].clone(), inverse * both
        inverse = self._table[1]
        return lambda values: (values.flatten(1).double() @ inverse).float().view(values.shape)
