"""A curve through one series in real time, for logs whose waits are uneven.

An autoregression counts steps, so it misreads a slope between readings that lie off its grid. A
Gaussian process has no grid. Its kernel is Matérn's plus white noise, with the smoothness, length
and noise of the greatest evidence. With a rough and long kernel, the curve is the straight line.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from abpkit.core.tensors import chunks

ORDERS = (0, 1, 2)  # How often a path can be differentiated.
LENGTHS = (1, 2, 4, 8, 16, 32, 100, 1000)  # In usual waits between readings.
NOISES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 10)  # As shares of the variance.
WINDOWS, WINDOW = 8, 32  # So many runs of so many readings choose the kernel.
NEIGHBOURS = 16  # The readings that tell of one step.
FREQUENCIES, LOWEST, HIGHEST = 70, 1e-2, 1e5  # Of a draw, in radians a length.
VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Kernel:
    order: int
    length: float
    noise: float

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        """[..., m, n]: the correlations of the path at [..., m] and [..., n] times."""
        distances = (rows[..., None] - columns[..., None, :]).abs() / self.length
        polynomial = 1 + (self.order > 0) * distances + (self.order > 1) * distances.square() / 3
        return polynomial * (-distances).exp()

    def among(self, times: Tensor) -> Tensor:
        """The covariance of some readings, noise included."""
        return self.between(times, times) + self.noise * torch.eye(times.shape[-1])

    def evidence(self, times: Tensor, values: Tensor) -> tuple[float, float]:
        """The log-likelihood of [windows, n] readings at the best variance, and that variance."""
        roots = torch.linalg.cholesky(self.among(times))
        white = torch.linalg.solve_triangular(roots, values[..., None], upper=False)
        variance = float(white.square().mean()) + 1e-20
        volume = float(roots.diagonal(dim1=1, dim2=2).log().sum())
        return -volume - values.numel() / 2 * math.log(variance), variance

    def draw(self, times: Tensor, rng: torch.Generator) -> Tensor:
        """Readings at some times, as a sum of waves with the spectrum (1 + ω²)^-(order + 1)."""
        jitter, phases = torch.rand(2, FREQUENCIES, generator=rng, dtype=torch.float64)
        strata = (torch.arange(FREQUENCIES) + jitter) / FREQUENCIES
        frequencies = LOWEST * (HIGHEST / LOWEST) ** strata
        powers = frequencies / (1 + frequencies.square()) ** (self.order + 1)
        sizes = torch.randn(2, FREQUENCIES, generator=rng).norm(dim=0)
        amplitudes = sizes * (powers / powers.sum()).sqrt()
        path = [
            (times[part, None] / self.length * frequencies + 2 * math.pi * phases).cos()
            @ amplitudes
            for part in chunks(len(times), FREQUENCIES, VALUES_AT_ONCE)
        ]
        return torch.cat(path) + math.sqrt(self.noise) * torch.randn(len(times), generator=rng)


def _likeliest(times: Tensor, values: Tensor) -> tuple[Kernel, float]:
    """The kernel and the variance for some readings."""
    size = min(WINDOW, len(times))
    firsts = torch.linspace(0, len(times) - size, min(WINDOWS, len(times) // size)).long()
    windows = firsts[:, None] + torch.arange(size)
    wait = float(times.diff().quantile(0.25, interpolation="lower"))
    choices = itertools.product(ORDERS, LENGTHS, NOISES)
    kernels = (Kernel(order, length * wait, noise) for order, length, noise in choices)
    scores = {kernel: kernel.evidence(times[windows], values[windows]) for kernel in kernels}
    best = max(scores, key=scores.__getitem__)
    return best, scores[best][1]


@dataclass(frozen=True)
class Curve:
    """The posterior of one standardised series at n `wanted` steps.

    times: [steps]. neighbours: [n, NEIGHBOURS], the steps of the nearest readings. weights: theirs.
    """

    kernel: Kernel
    variance: float
    times: Tensor
    wanted: Tensor
    neighbours: Tensor
    weights: Tensor

    @classmethod
    def of(cls, times: Tensor, values: Tensor, seen: Tensor, is_wanted: Tensor) -> Self:
        """Each tensor is [steps]. The times rise, and at least two values are seen."""
        readings = seen.nonzero()[:, 0].cpu()
        wanted = is_wanted.nonzero()[:, 0].cpu()
        times = times.cpu()
        kernel, variance = _likeliest(times[readings], values.cpu().double()[readings])
        count = min(NEIGHBOURS, len(readings))
        firsts = (torch.searchsorted(readings, wanted) - count // 2).clamp(0, len(readings) - count)
        neighbours = readings[firsts[:, None] + torch.arange(count)]
        weights = torch.empty(neighbours.shape, dtype=torch.float64)
        for part in chunks(len(wanted), count**2, VALUES_AT_ONCE):
            near = times[neighbours[part]]
            towards = kernel.between(near, times[wanted[part], None])
            weights[part] = torch.linalg.solve(kernel.among(near), towards)[..., 0]
        return cls(kernel, variance, times, wanted, neighbours, weights)

    def mean(self, values: Tensor) -> Tensor:
        """[n], from the [steps] values."""
        return (values.cpu()[self.neighbours] * self.weights).sum(1).to(values)

    def deviation(self, rng: torch.Generator) -> Tensor:
        """[n]: what the mean would miss of a draw from the prior, which is Matheron's rule."""
        needed = torch.cat([self.wanted, self.neighbours.flatten()]).unique()
        drawn = torch.zeros_like(self.times)
        drawn[needed] = math.sqrt(self.variance) * self.kernel.draw(self.times[needed], rng)
        return drawn[self.wanted] - self.mean(drawn)
