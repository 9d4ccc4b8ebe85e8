"""Kriging for indirect measurements. It needs only a linear sensor's `forward`."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.runtime.linalg import Operator, conjugate_gradient
from abpkit.runtime.seeds import stream

NUGGET = 1e-4  # Measurement noise, as a share of the measurements' variance.
LARGEST_GRAM = 4096  # Up to so many measurements, tabulating their covariance beats iterating.


@dataclass
class Decoder:
    """around + K Sᵀ (S K Sᵀ)⁻¹ (Y - S around). Through a nonlinear sensor, just `around`.

    sense: S, for signals acquired as some measurements were. covariance: K, for such signals.
    """

    sense: Callable[[Tensor, Measurements], Tensor]
    covariance: Callable[[Tensor, float], Operator]
    length: float
    _table: tuple[Tensor, Tensor] | None = None  # A mask, and the inverse under it.

    def __call__(self, known: Measurements, around: Tensor) -> Tensor:
        if not self._is_linear(known, around):
            return around
        seen = known.observed
        residual = (known.values - self.sense(around, known)) * seen
        if solve := self._solver(known, around):
            weights = solve(residual)
        else:
            weights = conjugate_gradient(
                lambda w: self._gram(w, known, around) * seen, residual, 30
            )
        return around + self._spread(weights, known, around)

    def free(self, known: Measurements, like: Tensor) -> Operator | None:
        """A smoothing whose results the sensor does not see, if that is cheap to apply."""
        if not self._is_linear(known, like) or not (solve := self._solver(known, like)):
            return None
        smooth = self.covariance(like, self.length)

        def unseen(signals: Tensor) -> Tensor:
            signals = smooth(signals)
            return signals - self._spread(solve(self._measure(signals, known)), known, like)

        return unseen

    def _is_linear(self, known: Measurements, like: Tensor) -> bool:
        """Apart from an offset."""
        noise = torch.rand(2, *like.shape[1:], generator=stream(0, "linearity"))
        first, second = noise.to(like.device).split(1)
        ends = (first, second, (first + second) / 2)
        at_first, at_second, midway = (self.sense(signal, known[:1]) for signal in ends)
        mean = (at_first + at_second) / 2
        return bool((midway - mean).norm() <= 1e-3 * mean.norm())

    def _measure(self, signals: Tensor, known: Measurements) -> Tensor:
        """S, without any offset that the sensor adds."""
        offsets = len(signals) if known.acquisition is not None else 1
        return self.sense(signals, known) - self.sense(torch.zeros_like(signals[:offsets]), known)

    def _spread(self, weights: Tensor, known: Measurements, like: Tensor) -> Tensor:
        """K Sᵀ."""
        with torch.enable_grad():
            blank = like.new_zeros(len(weights), *like.shape[1:], requires_grad=True)
            (adjoint,) = torch.autograd.grad(self.sense(blank, known), blank, weights)
        return self.covariance(like, self.length)(adjoint)

    def _gram(self, weights: Tensor, known: Measurements, like: Tensor) -> Tensor:
        return self._measure(self._spread(weights, known, like), known)

    def _solver(self, known: Measurements, like: Tensor) -> Operator | None:
        """(S K Sᵀ)⁻¹, if it is small and all the examples share it."""
        seen = known.observed.flatten(1)
        shared = known.acquisition is None and seen.eq(seen[0]).all()
        if seen.shape[1] > LARGEST_GRAM or not shared:
            return None
        if self._table is None or not self._table[0].equal(seen[0]):
            identity = torch.eye(seen.shape[1], device=like.device)
            probes = identity.unflatten(1, known.values.shape[1:]).split(256)
            gram = torch.cat([self._gram(part, known, like) for part in probes]).flatten(1).double()
            both = torch.outer(seen[0], seen[0])
            inverse = (gram * both + NUGGET * gram.diagonal().mean() * identity).inverse()
            self._table = seen[0].clone(), inverse * both
        inverse = self._table[1]
        return lambda values: (values.flatten(1).double() @ inverse).float().view(values.shape)
