"""Linear prediction: x[t] + Σₖ aₖ x[t - k] = e[t], with e white. Each array is one channel."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.

from abpkit.runtime.arrays import Array

NOISE_FLOOR = 1e-13  # As a share of the power. Below it, prediction would only follow rounding.
RIDGE = 1e-12


def runs_of(is_set: Array) -> Array:
    """[runs, 2]: the start of each run of true values, and its end."""
    return np.flatnonzero(np.diff(is_set, prepend=False, append=False)).reshape(-1, 2)


@dataclass(frozen=True)
class Predictor:
    """taps: [1, a₁, …]. deviation: that of e."""

    taps: Array
    deviation: float

    @classmethod
    def fit(cls, sound: Array, order: int) -> Self:
        """Burg's method, on the runs between any NaN. They may be too short for the whole order.

        Each reflection k = -2 Σ f b / Σ (f² + b²) then turns the forward and the backward errors.
        """
        blas = scipy.linalg.blas
        starts, ends = runs_of(~np.isnan(sound)).T
        forwards, backwards = np.nan_to_num(sound), np.nan_to_num(sound)
        n_pairs = int((ends - starts).sum())
        power = forwards @ forwards / max(n_pairs, 1)
        floor = NOISE_FLOOR * power
        taps = np.zeros(order + 1)
        taps[0] = 1
        shortest = done = 0
        for done in range(order):
            if done >= shortest:
                is_left = ends - starts > done
                starts, ends = starts[is_left], ends[is_left]
                shortest = int((ends - starts).min(initial=len(sound)))
            n_pairs -= len(starts)
            if n_pairs <= done or power <= floor:
                return cls(taps[: done + 1], power**0.5)
            # A pair that would span a gap counts for nothing.
            forwards[starts + done] = 0
            backwards[ends - done - 1] = 0
            ahead, behind = forwards[done + 1 :], backwards[: len(sound) - done - 1]
            energy = blas.ddot(ahead, ahead) + blas.ddot(behind, behind)
            reflection = -2 * blas.ddot(ahead, behind) / (energy + 2 * n_pairs * floor)
            # In place, b + k f is (1 - k²) b + k times the new f.
            blas.daxpy(behind, ahead, a=reflection)
            blas.dscal(1 - reflection**2, behind)
            blas.daxpy(ahead, behind, a=reflection)
            taps[: done + 2] += reflection * taps[done + 1 :: -1]
            power = (1 - reflection**2) * energy / (2 * n_pairs)
        return cls(taps, power**0.5)

    @property
    def order(self) -> int:
        return len(self.taps) - 1

    def errors(self, sound: Array) -> Array:
        """The e of all but the first `order` samples."""
        return np.asarray(scipy.signal.fftconvolve(sound, self.taps, "valid"))

    def continued(self, past: Array, errors: Array) -> Array:
        """What follows a sound under these errors. With zeros, that is its prediction."""
        recent = np.pad(past[::-1][: self.order], (0, max(self.order - len(past), 0)))
        state = -np.correlate(np.pad(self.taps[1:], (0, self.order)), recent, "valid")[:-1]
        return np.asarray(scipy.signal.lfilter([1], self.taps, errors, zi=state)[0])

    def interpolated(self, sound: Array, unknown: Array, errors: Array | None = None) -> Array:
        """The samples at some `unknown` places that make Σ e² least, which is their posterior mean.

        With A the filter and U those places, it solves (AᵀA)[U, U] x = -(Aᵀ A known)[U].
        Given white `errors` like the sound, it is a draw from the posterior instead.
        """
        known = np.nan_to_num(sound)
        known[unknown] = 0
        misses = scipy.signal.fftconvolve(known, self.taps)
        if errors is not None:
            misses[: len(errors)] -= errors
        pulls = -scipy.signal.fftconvolve(misses, self.taps[::-1], "valid")[unknown]
        lags = unknown - unknown[0]
        products = scipy.signal.fftconvolve(self.taps, self.taps[::-1])[self.order :]
        products = np.pad(products, (0, lags[-1] + 1))
        products[0] *= 1 + RIDGE
        if lags[-1] < len(lags):
            return np.asarray(scipy.linalg.solve_toeplitz(products[: len(lags)], pulls))
        return np.asarray(np.linalg.solve(products[np.abs(lags[:, None] - lags)], pulls))
