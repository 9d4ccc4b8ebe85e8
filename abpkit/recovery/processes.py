"""The residual model: what a guess misses is a Gaussian process over the signal's own axes.

It gives the baseline, the start of training, the detail that a recovery adds to f(Z), and the
noise in a completion. A recipe chooses one, and nothing else in recovery knows what axes there are.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.data.units import channel_means
from abpkit.recovery.interpolation import covariance as planar
from abpkit.recovery.interpolation.decoding import Decoder
from abpkit.recovery.interpolation.gaps import bridge, free_in_gaps, krige, push_pull
from abpkit.recovery.interpolation.steering import steer
from abpkit.runtime.linalg import Operator
from abpkit.runtime.tensors import per_channel

DETAIL_LENGTH = 8.0  # Over how many positions the detail that is missed stays alike.
EVEN_SHARE = 0.4  # Of that detail's variance in a picture. The rest lies where it has edges.
_CHUNK_VALUES = 2**18  # Working on this many at once stays in the cache.
_ENOUGH_FOR_A_MEAN = 10
_ALIKE = 0.02  # Two examples whose gaps differ by less are damaged in the same place.

Interpolator = Callable[[Measurements, Tensor], Tensor]  # The second is the guess, "around".


def in_chunks(solve: Interpolator, known: Measurements, around: Tensor, values: int) -> Tensor:
    size = values // around[0].numel() + 1
    chunks = (slice(start, start + size) for start in range(0, len(around), size))
    return torch.cat([solve(known[rows], around[rows]) for rows in chunks])


class Process:
    """baseline: the name of interpolating with no generator, at `length`.

    lengths: those that validation tries, longest first. level: the guess when nothing is known.
    sequential: an example is filled from its neighbours too, so it is never judged without them.
    bounded: the signals lie on [0, 1].
    """

    baseline: str
    length: float
    lengths: tuple[float, ...] = ()
    level = 0.0
    sequential = bounded = False

    def inpaint(
        self, known: Measurements, around: Tensor, length: float, steered: bool = False
    ) -> Tensor:
        """The signals nearest to a guess that keep the observed values.

        length: over how many positions the difference from the guess is smooth.
        steered: let it be smooth along edges and not across them, where there are such.
        """

        def solve(known: Measurements, around: Tensor) -> Tensor:
            if known.mask is None:
                return known.values
            residual = (known.values - around).where(known.mask, 0)
            residual = self._krige(residual, known.mask, around, length, steered)
            return known.values.where(known.mask, around + residual)

        return in_chunks(solve, known, around, _CHUNK_VALUES)

    def _krige(
        self, residual: Tensor, mask: Tensor, around: Tensor, length: float, steered: bool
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

    def error_unit(self, unit: Tensor) -> Tensor:
        """What errors are divided by, given each channel's spread."""
        return unit.new_ones(())

    def like_gaps(self, seen: Tensor, gaps: Tensor, share: float, rng: torch.Generator) -> Tensor:
        """A share of `seen`, in pieces of `gaps`. Lone values would be far easier to fill."""
        axes, size = tuple(range(2, seen.ndim)), seen.shape[2:]
        if (seen & gaps).sum() < _ALIKE * gaps.sum():
            gaps = gaps.roll([side // 3 for side in size], axes)
        offered = seen & gaps
        edges = sum(int(gaps.diff(dim=axis).sum()) for axis in axes)
        piece = max(3 * int(gaps.sum()) / max(edges, 1), 1)
        grid = [math.ceil(side / piece) for side in size]
        chance = functional.interpolate(torch.rand(len(seen), 1, *grid, generator=rng), tuple(size))
        return offered & (chance * offered.sum() < share * seen.sum())


class ColumnProcess(Process):
    """A table's columns have no neighbours, and each has a unit of its own."""

    baseline, length = "column means", 1.0

    def error_unit(self, unit: Tensor) -> Tensor:
        return unit

    def like_gaps(self, seen: Tensor, gaps: Tensor, share: float, rng: torch.Generator) -> Tensor:
        return seen & (torch.rand(seen.shape, generator=rng) < share)


class SoundProcess(Process):
    """Its baseline's length is so long that gaps become straight lines."""

    baseline, length, lengths = "linear interpolation", 1e4, (1e4, 50.0, 6.0, 1.0)

    def _krige(
        self, residual: Tensor, mask: Tensor, around: Tensor, length: float, steered: bool
    ) -> Tensor:
        return bridge(residual, mask, length)


class PictureProcess(Process):
    """On [0, 1], with an exponential kernel and colours that go together."""

    baseline, length, lengths = "Gaussian-process interpolation", 12.0, (30.0, 12.0, 5.0, 2.0)
    level, bounded = 0.5, True

    def _krige(
        self, residual: Tensor, mask: Tensor, around: Tensor, length: float, steered: bool
    ) -> Tensor:
        if not steered:
            return krige(residual, mask, length, iterations=12)
        return steer(
            krige(residual, mask, length, iterations=5), around, length, free_in_gaps(mask)
        )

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


class FrameProcess(PictureProcess):
    """Pictures in a sequence, where a frame may be wholly lost."""

    sequential = True

    def finish_baseline(self, known: Measurements, filled: Tensor) -> Tensor:
        if not (present := known.counts > 0).all():
            series, in_time = filled.flatten(1).T[None], SoundProcess()
            around = series.mean(2, keepdim=True).expand_as(series)
            series = in_time.inpaint(
                Measurements(series, present[None, None]), around, in_time.length
            )
            filled = series[0].T.reshape(filled.shape)
        return super().finish_baseline(known, filled)


def _mean_picture(store: Store) -> Tensor:
    """Each pixel's observed mean, shrunk towards a smooth one as far as it is only noise."""
    sums = torch.zeros(4, *store.values.row_shape, device=store.device)
    for part in store.parts():
        assert part.mask is not None
        terms = push_pull(part.values, part.mask), part.observed, part.values, part.values.square()
        sums += torch.stack([term.sum(0) for term in terms])
    sums = store.shard.group.sum(sums)
    smooth, counts = sums[0] / store.shard.total, sums[1]
    mean, usable = sums[2] / counts, counts > 1
    noise = (sums[3] / counts - mean.square()) / (counts - 1)
    detail = (mean - smooth).where(usable, 0)
    trust = 1 - noise[usable].sum() / detail.square().sum()
    return smooth + trust.nan_to_num().clamp(0, 1) * detail
