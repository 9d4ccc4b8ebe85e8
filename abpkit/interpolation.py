"""Estimate a signal from its measurements without learning anything.

Pictures are taken to be a Gaussian process with an exponential kernel (kriging). That gives the
baseline, the start of training, and the detail that a recovery adds to f(Z).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.linalg import Operator, conjugate_gradient
from abpkit.measurements import Measurements
from abpkit.observation import Sensor

COLOUR_CORRELATION = 0.85
NUGGET = 1e-4  # Measurement noise, as a share of the measurements' variance.
LARGEST_GRAM = 4096  # Up to so many measurements, tabulating their covariance beats iterating.
_NOWHERE = 2**40  # The place of a neighbour that does not exist.
_CHUNK_VALUES = 2**19  # Working on this many at once stays in the cache.


def interpolate(
    measurements: Measurements, sensor: Sensor, around: Tensor, length: float
) -> Tensor:
    """The signals nearest to `around` that agree with the measurements.

    around: [examples, channels, ...]. length: over how many positions the difference is smooth.
    """
    if not sensor.direct:
        return _decode(measurements, sensor, around, length)
    if measurements.mask is None:
        return measurements.values
    result = torch.empty_like(measurements.values)
    chunk = max(1, _CHUNK_VALUES // around[0].numel())
    for start in range(0, len(around), chunk):
        rows = slice(start, start + chunk)
        values, mask = measurements.values[rows], measurements.mask[rows]
        residual = (values - around[rows]).where(mask, 0)
        if residual.ndim > 2:
            residual = (_krige if residual.ndim == 4 else _bridge)(residual, mask, length)
        result[rows] = values.where(mask, around[rows] + residual)
    return result


def push_pull(pictures: Tensor, mask: Tensor) -> Tensor:
    """A quick, smooth fill of [batch, channels, H, W]: holes take a coarser picture's values."""
    pictures = pictures.where(mask, 0)
    if mask.all() or max(pictures.shape[2:]) == 1:
        return pictures
    half = math.ceil(pictures.shape[2] / 2), math.ceil(pictures.shape[3] / 2)
    weight = functional.adaptive_avg_pool2d(mask.float(), half)
    coarse = functional.adaptive_avg_pool2d(pictures, half) / weight.clamp(min=1e-6)
    coarse = push_pull(coarse, weight > 0)
    return pictures.where(mask, functional.interpolate(coarse, pictures.shape[2:], mode="bilinear"))


def _smoothing(like: Tensor, length: float, power: float) -> Operator:
    """(1/length² - Laplacian) ** power, which the cosine transform diagonalises."""

    def cosines(side: int) -> tuple[Tensor, Tensor]:
        angle = torch.arange(side, device=like.device) * math.pi / side
        basis = torch.outer(angle, torch.arange(side, device=like.device) + 0.5).cos()
        return functional.normalize(basis, dim=1), 2 - 2 * angle.cos()

    (rows, down), (columns, across) = map(cosines, like.shape[2:])
    gain = (down[:, None] + across + length**-2) ** power
    return lambda pictures: rows.T @ ((rows @ (pictures @ columns.T)).mul_(gain) @ columns)


def _krige(residual: Tensor, mask: Tensor, length: float) -> Tensor:
    precision, rough_inverse = _smoothing(residual, length, 1.5), _smoothing(residual, 3, -1.5)
    hidden, start = (~mask).float(), push_pull(residual, mask)
    return start + conjugate_gradient(
        lambda guess: hidden * precision(guess),
        -hidden * precision(start),
        iterations=12,
        preconditioner=lambda error: hidden * rough_inverse(error),
    )


def _bridge(residual: Tensor, mask: Tensor, length: float) -> Tensor:
    """Kriging along one axis, where only the nearest observed value on either side counts."""
    mask, last = mask.expand_as(residual), residual.shape[-1] - 1
    place = torch.arange(last + 1, device=residual.device)
    before = place.where(mask, -_NOWHERE).cummax(-1).values
    after = place.where(mask, _NOWHERE).flip(-1).cummin(-1).values.flip(-1)
    past, ahead = (place - before) / length, (after - place) / length
    both = (-2 * (past + ahead)).expm1().clamp(max=-1e-12)
    left = residual.gather(-1, before.clamp(min=0)) * (-past).exp() * (-2 * ahead).expm1()
    right = residual.gather(-1, after.clamp(max=last)) * (-ahead).exp() * (-2 * past).expm1()
    return (left + right) / both


def _covariance(like: Tensor, length: float) -> Operator:
    if like.ndim != 4:
        return lambda signals: signals
    smooth = _smoothing(like, length, -1.5)
    return lambda pictures: smooth(pictures.lerp(pictures.mean(1, True), _grey_share(like)))


def _grey_share(like: Tensor) -> float:
    shared = like.shape[1] * COLOUR_CORRELATION
    return shared / (shared + 1 - COLOUR_CORRELATION)


def _is_linear(sensor: Sensor, like: Tensor) -> bool:
    noise = torch.rand(2, *like.shape[1:], generator=torch.Generator().manual_seed(0))
    first, second = noise.to(like.device).split(1)
    midway, mean = sensor((first + second) / 2), (sensor(first) + sensor(second)) / 2
    return bool((midway - mean).norm() <= 1e-3 * mean.norm())


def _in_chunks(operator: Operator) -> Callable[[Tensor], Tensor]:
    return lambda batch: torch.cat([operator(part) for part in batch.split(256)])


def _decode(measurements: Measurements, sensor: Sensor, around: Tensor, length: float) -> Tensor:
    """around + K Sᵀ (S K Sᵀ)⁻¹ (Y - S around), for any linear sensor S."""
    if not _is_linear(sensor, around):
        return around
    covariance, shape = _covariance(around, length), measurements.values.shape[1:]
    offset = sensor(torch.zeros_like(around[:1]))

    @_in_chunks
    def spread(weights: Tensor) -> Tensor:
        with torch.enable_grad():
            blank = around.new_zeros(len(weights), *around.shape[1:], requires_grad=True)
            return covariance(torch.autograd.grad(sensor(blank), blank, weights)[0])

    gram = _in_chunks(lambda weights: sensor(spread(weights)) - offset)
    seen = measurements.observed
    residual = (measurements.values - _in_chunks(sensor)(around)) * seen
    if measurements.mask is None and shape.numel() <= LARGEST_GRAM:
        identity = torch.eye(shape.numel(), device=around.device)
        matrix = gram(identity.unflatten(1, shape)).flatten(1).double()
        matrix += NUGGET * matrix.diagonal().mean() * identity
        weights = torch.linalg.solve(matrix, residual.flatten(1).double().T).T.float()
    else:
        weights = conjugate_gradient(lambda guess: gram(guess) * seen, residual, iterations=30)
    return around + spread(weights.reshape(residual.shape))
