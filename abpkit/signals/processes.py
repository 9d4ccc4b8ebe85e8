"""The residual model: what a guess misses is a Gaussian process over the signal's own axes.

It gives the baseline, the start of training, the detail that a recovery adds to f(Z), and the
noise in a completion. A method chooses one, and nothing else in recovery knows what axes there are.
"""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from abpkit.core.linalg import Operator
from abpkit.core.tensors import per_channel
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.data.units import channel_means
from abpkit.signals.kriging import covariance as planar
from abpkit.signals.kriging.decoding import Decoder
from abpkit.signals.kriging.gaps import free_in_gaps, krige, push_pull
from abpkit.signals.kriging.steering import steer

DETAIL_LENGTH = 8.0  # Over how many positions the detail that is missed stays alike.
EVEN_SHARE = 0.4  # Of that detail's variance in a picture. The rest lies where it has edges.
_CHUNK_VALUES = 2**18  # Working on this many at once stays in the cache.
_ENOUGH_FOR_A_MEAN = 10

ITERATIONS = {"steered": 5, "quick": 12, "converged": 40}  # Of conjugate gradients, for pictures.

Solver = Literal["steered", "quick", "converged"]
Interpolator = Callable[[Measurements, Tensor], Tensor]  # The second is the guess, "around".


def in_chunks(solve: Interpolator, known: Measurements, around: Tensor, values: int) -> Tensor:
    size = values // around[0].numel() + 1
    chunks = (slice(start, start + size) for start in range(0, len(around), size))
    return torch.cat([solve(known[rows], around[rows]) for rows in chunks])


class Process:
    """A Gaussian process for what a guess misses of a signal.

    baseline: the name of interpolating with no generator, at `length` or the best
        of `baseline_lengths`.

    lengths: those tried for what f(Z) misses, longest first. level: the guess with no data.
    sequential: an example is filled from its neighbours too, so it is never judged without them.
    bounded: the signals lie on [0, 1]. has_units: each channel has one of its own.
    """

    baseline = "the mean"
    length = 1.0
    baseline_lengths: tuple[float, ...] = ()
    lengths: tuple[float, ...] = ()
    level = 0.0
    sequential = False
    bounded = False
    has_units = False

    def inpaint(
        self,
        known: Measurements,
        around: Tensor,
        length: float,
        steered: bool = False,
        converged: bool = False,
    ) -> Tensor:
        """The signals nearest to a guess that keep the observed values.

        length: over how many positions the difference from the guess is smooth.
        steered: let it be smooth along edges and not across them, where there are such.
        converged: solve to the end, as a peer must, and not only nearly.
        """
        solver: Solver = "steered" if steered else "converged" if converged else "quick"

        def solve(known: Measurements, around: Tensor) -> Tensor:
            if known.mask is None:
                return known.values
            residual = (known.values - around).where(known.mask, 0)
            residual = self._krige(residual, known.mask, around, length, solver)
            return known.values.where(known.mask, around + residual)

        return in_chunks(solve, known, around, _CHUNK_VALUES)

    def _krige(
        self, residual: Tensor, mask: Tensor, around: Tensor, length: float, solver: Solver
    ) -> Tensor:
        return residual

    def covariance(self, like: Tensor, length: float) -> Operator:
        """The one to decode indirect measurements with."""
        return lambda signals: signals

    def decode_steered(self, decoder: Decoder, known: Measurements, around: Tensor) -> Tensor:
        return decoder(known, around)

    def mean(self, store: Store) -> Tensor:
        """The guess for a gap, from all the observed values."""
        known = store[:]
        means = channel_means(known.values, known.observed, store.shard.group)
        return per_channel(means, known.values)

    def finish_baseline(self, known: Measurements, filled: Tensor) -> Tensor:
        return filled

    def detail(self, white: Tensor) -> Tensor:
        """Noise of unit variance that is like what f misses."""
        return white

    def detail_profile(self, signals: Tensor) -> Tensor | float:
        """Where that detail is large. Its mean square is 1."""
        return 1.0


class PictureProcess(Process):
    """The process for pictures on [0, 1], with an exponential kernel and linked colours."""

    baseline = "Gaussian-process interpolation"
    length = 12.0
    lengths = (30.0, 12.0, 5.0, 2.0)
    baseline_lengths = (100.0, 30.0, 12.0, 5.0, 2.0)
    level = 0.5
    bounded = True

    def _krige(
        self, residual: Tensor, mask: Tensor, around: Tensor, length: float, solver: Solver
    ) -> Tensor:
        kriged = krige(residual, mask, length, ITERATIONS[solver])
        return steer(kriged, around, length, free_in_gaps(mask)) if solver == "steered" else kriged

    def covariance(self, like: Tensor, length: float) -> Operator:
        return planar.covariance(like, length)

    def decode_steered(self, decoder: Decoder, known: Measurements, around: Tensor) -> Tensor:
        signals = decoder(known, around)
        if not (free := decoder.free(known, around)):
            return signals
        residual = steer(signals - around, around, decoder.length, free, coloured=True)
        return decoder(known, around + residual)

    def mean(self, store: Store) -> Tensor:
        few = store.shard.total < _ENOUGH_FOR_A_MEAN
        return super().mean(store) if few else _mean_picture(store)

    def finish_baseline(self, known: Measurements, filled: Tensor) -> Tensor:
        return filled.clamp(0, 1)

    def detail(self, white: Tensor) -> Tensor:
        smooth = planar.roughness(white, DETAIL_LENGTH, -planar.EXPONENTIAL / 2)
        impulse = torch.zeros_like(white[:1])
        impulse[0, 0, white.shape[2] // 2, white.shape[3] // 2] = 1
        noise, response = (smooth(planar.mix_colours(part, 0.5)) for part in (white, impulse))
        return noise / response.norm()

    def detail_profile(self, signals: Tensor) -> Tensor:
        """Large near edges, where a small slip makes a large error."""
        slopes = torch.gradient(signals, dim=(2, 3))
        energy = (slopes[0].square() + slopes[1].square()).mean(1, keepdim=True)
        energy = planar.roughness(energy, 1.5, -2)(energy).clamp(min=0) + 1e-9
        return (EVEN_SHARE + (1 - EVEN_SHARE) * energy / energy.mean((2, 3), keepdim=True)).sqrt()


def _mean_picture(store: Store) -> Tensor:
    """Each pixel's observed mean, shrunk towards a smooth one as far as it is only noise."""
    sums = torch.zeros(4, *store.values.row_shape, device=store.device)
    for part in store.parts():
        assert part.mask is not None
        terms = push_pull(part.values, part.mask), part.observed, part.values, part.values.square()
        sums += torch.stack([term.sum(0) for term in terms])
    sums = store.shard.group.sum(sums)
    smooth = sums[0] / store.shard.total
    counts = sums[1]
    mean = sums[2] / counts
    usable = counts > 1
    noise = (sums[3] / counts - mean.square()) / (counts - 1)
    detail = (mean - smooth).where(usable, 0)
    trust = 1 - noise[usable].sum() / detail.square().sum()
    return smooth + trust.nan_to_num().clamp(0, 1) * detail
