"""The preconditioner for the gaps of an autoregression.

Without one, conjugate gradients need as many iterations as a gap has steps, and for a smooth series
the square of that. Within each gap of each feature, the precision is stood in for by c T(ρ₁) T(ρ₂).
T(ρ) is that of a first-order process with the correlation ρ: tridiagonal, with the spectrum

    t(ω; ρ) = 1 - 2 ρ cos ω / (1 + ρ²).
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.autoregression.model import Autoregression

MOST_DOUBLINGS = 12  # It reaches 2¹² steps along a gap.
WEAKEST_LINK = 0.02
N_CORRELATIONS = 18
N_FREQUENCIES = 48
LONGEST_WAVE = 1000  # In steps.


def _log_spectra(process: Autoregression, frequencies: Tensor) -> Tensor:
    """The log spectrum of each feature's precision, were it the only unknown one."""
    size = process.whiteners.shape[1]
    identity = torch.eye(size, device=frequencies.device)
    taps = torch.cat([identity, -process.transitions[-1]]).view(-1, size, size)
    taps = (taps @ process.whiteners[-1]).double()
    phases = torch.outer(functional.pad(process.lags, (1, 0)).double(), frequencies)
    real, imaginary = (torch.einsum("ljk,lw->jkw", taps, x) for x in (phases.cos(), phases.sin()))
    return (real.square() + imaginary.square()).sum(1).clamp(min=1e-30).log()


def stand_ins(process: Autoregression) -> tuple[Tensor, Tensor, Tensor]:
    """For each feature, the ρ₁, ρ₂ and c whose log spectrum is nearest to the true one."""
    device = process.whiteners.device
    lowest = math.log10(2 / LONGEST_WAVE)
    frequencies = math.pi * torch.logspace(lowest, 0, N_FREQUENCIES, device=device).double()
    correlations = 1 - torch.logspace(-3, -1e-4, N_CORRELATIONS, device=device).double()
    couplings = correlations / (1 + correlations.square())
    logs = (1 - 2 * torch.outer(couplings, frequencies.cos())).log()
    first, second = torch.triu_indices(N_CORRELATIONS, N_CORRELATIONS, device=device)
    misfits = _log_spectra(process, frequencies)[:, None] - (logs[first] + logs[second])
    best = misfits.var(2).argmin(1)
    scales = misfits.mean(2).gather(1, best[:, None])[:, 0].exp()
    return correlations[first[best]], correlations[second[best]], scales.float()


class _Tridiagonal:
    """Applies T(ρ)⁻¹ in all gaps at once, by Hillis and Steele's scan over its factors L D Lᵀ.

    correlations, depths: for each unknown, its ρ and how far into its gap it is.
    """

    def __init__(self, correlations: Tensor, depths: Tensor) -> None:
        square = correlations.square()

        def pivots(depth: Tensor) -> Tensor:
            return (1 - square ** (depth + 2)) / (1 - square ** (depth + 1)) / (1 + square)

        couplings = (depths > 0) * correlations / (1 + square)
        self.pivots = pivots(depths).float()
        self.links = [(couplings / pivots((depths - 1).clamp(min=0))).float()]
        while len(self.links) < MOST_DOUBLINGS and self.links[-1].gt(WEAKEST_LINK).any():
            self.links.append(self.links[-1] * self.links[-1].roll(2 ** (len(self.links) - 1)))

    def solve_in_place(self, values: Tensor) -> None:
        levels = [(2**level, links) for level, links in enumerate(self.links)]
        for reach, links in levels:
            values[reach:] += links[reach:] * values[:-reach]
        values /= self.pivots
        for reach, links in reversed(levels):
            values[:-reach] += links[reach:] * values[reach:]


class AlongEachGap:
    """The preconditioner of unknowns at some `steps` and `features`, listed gap by gap."""

    def __init__(
        self, process: Autoregression, steps: Tensor, features: Tensor, volatility: Tensor
    ) -> None:
        index = torch.arange(len(steps), device=steps.device)
        follows = (steps == steps.roll(1) + 1) & (features == features.roll(1))
        depths = index - index.masked_fill(follows, 0).cummax(0).values
        *correlations, scales = stand_ins(process)
        self.factors = [_Tridiagonal(own[features], depths) for own in correlations]
        self.scales = volatility[steps, features] * scales[features].rsqrt()

    def __call__(self, residual: Tensor) -> Tensor:
        values = residual[0] * self.scales
        for factor in self.factors:
            factor.solve_in_place(values)
        return (values * self.scales)[None]
