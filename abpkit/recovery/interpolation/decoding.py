"""Kriging for indirect measurements. It needs only a linear sensor's `forward`."""

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.observation import Sensor
from abpkit.recovery.interpolation.process import covariance
from abpkit.runtime.linalg import Operator, conjugate_gradient

NUGGET = 1e-4  # Measurement noise, as a share of the measurements' variance.
LARGEST_GRAM = 4096  # Up to so many measurements, tabulating their covariance beats iterating.


def is_linear(sensor: Sensor, like: Tensor) -> bool:
    """Whether a sensor is linear, apart from an offset, for signals of this shape."""
    noise = torch.rand(2, *like.shape[1:], generator=torch.Generator().manual_seed(0))
    first, second = noise.to(like.device).split(1)
    midway, mean = sensor((first + second) / 2), (sensor(first) + sensor(second)) / 2
    return bool((midway - mean).norm() <= 1e-3 * mean.norm())


class Decoder:
    """around + K Sᵀ (S K Sᵀ)⁻¹ (Y - S around). Through a nonlinear sensor, just `around`."""

    def __init__(self, sensor: Sensor, length: float) -> None:
        self.sensor, self.length = sensor, length
        self._table: tuple[Tensor, Tensor] | None = None  # A mask, and the inverse under it.

    def __call__(self, measurements: Measurements, around: Tensor) -> Tensor:
        if not is_linear(self.sensor, around):
            return around
        seen = measurements.observed
        residual = (measurements.values - self.sensor(around)) * seen
        if solve := self._solver(measurements, around):
            weights = solve(residual)
        else:
            weights = conjugate_gradient(lambda w: self._gram(w, around) * seen, residual, 30)
        return around + self._spread(weights, around)

    def free(self, measurements: Measurements, like: Tensor) -> Operator | None:
        """A smoothing whose results the sensor does not see, if that is cheap to apply."""
        if not is_linear(self.sensor, like) or not (solve := self._solver(measurements, like)):
            return None
        smooth = covariance(like, self.length)

        def unseen(signals: Tensor) -> Tensor:
            signals = smooth(signals)
            return signals - self._spread(solve(self._measure(signals)), like)

        return unseen

    def _measure(self, signals: Tensor) -> Tensor:
        """S, without any offset that the sensor adds."""
        both: Tensor = self.sensor(torch.cat([signals, torch.zeros_like(signals[:1])]))
        return both[:-1] - both[-1:]

    def _spread(self, weights: Tensor, like: Tensor) -> Tensor:
        """K Sᵀ."""
        with torch.enable_grad():
            blank = like.new_zeros(len(weights), *like.shape[1:], requires_grad=True)
            (adjoint,) = torch.autograd.grad(self.sensor(blank), blank, weights)
        return covariance(like, self.length)(adjoint)

    def _gram(self, weights: Tensor, like: Tensor) -> Tensor:
        return self._measure(self._spread(weights, like))

    def _solver(self, measurements: Measurements, like: Tensor) -> Operator | None:
        """(S K Sᵀ)⁻¹, if it is small and all the examples share it."""
        seen = measurements.observed.flatten(1)
        if seen.shape[1] > LARGEST_GRAM or not seen.eq(seen[0]).all():
            return None
        if self._table is None or not self._table[0].equal(seen[0]):
            identity = torch.eye(seen.shape[1], device=like.device)
            probes = identity.unflatten(1, measurements.values.shape[1:]).split(256)
            gram = torch.cat([self._gram(part, like) for part in probes]).flatten(1).double()
            both = torch.outer(seen[0], seen[0])
            inverse = (gram * both + NUGGET * gram.diagonal().mean() * identity).inverse()
            self._table = seen[0].clone(), inverse * both
        inverse = self._table[1]
        return lambda values: (values.flatten(1).double() @ inverse).float().view(values.shape)
