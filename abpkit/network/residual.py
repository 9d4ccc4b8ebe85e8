"""What a guess misses, as a Gaussian process: the peer of a network, and its last correction."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from abpkit.core.tensors import per_example
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.model.observation import Observation
from abpkit.runtime.seeds import stream
from abpkit.signals.kriging.decoding import NUGGET, Decoder
from abpkit.signals.kriging.pointwise import is_a_rising_curve, nearest_preimage
from abpkit.signals.processes import Interpolator, Process, in_chunks
from abpkit.validation.calibration import Calibration
from abpkit.validation.peers import Peer

NUGGETS = (NUGGET, 1e-3, 1e-2, 0.1, 1.0)  # The levels of noise in measurements that are tried.
CLEAR_EVIDENCE = 3.0  # In standard errors.
DECODED_AT_ONCE = 2**21  # A sensor's matrix is read once for each chunk, so these are large.


@dataclass
class Residual:
    """The process, under the observation model of some measurements. shape: a signal's."""

    process: Process
    observation: Observation
    store: Store
    shape: tuple[int, ...]

    @property
    def is_direct(self) -> bool:
        return self.observation.sensor.direct

    @cached_property
    def mean(self) -> Tensor:
        """The first guess at every signal."""
        if self.is_direct:
            return self.process.mean(self.store)
        return torch.full((), self.process.level, device=self.store.device)

    def interpolator(
        self, length: float, steered: bool = False, nugget: float = NUGGET
    ) -> Interpolator:
        """Finds the signals nearest to a guess that agree with their measurements."""
        if self.is_direct:
            return partial(self.process.inpaint, length=length, steered=steered)
        sense = self.observation.sense
        decoder = Decoder(sense, self.process.covariance, length, nugget)
        solve: Interpolator = partial(self.process.decode_steered, decoder) if steered else decoder
        like = torch.zeros(1, *self.shape, device=self.store.device)
        if self.process.bounded and is_a_rising_curve(sense, self.store[:1], like):
            solve = partial(self._invert_curve, replace(decoder, sense=lambda signals, _: signals))
        return partial(in_chunks, solve, values=DECODED_AT_ONCE)

    def _invert_curve(self, smooth: Decoder, known: Measurements, around: Tensor) -> Tensor:
        direct = nearest_preimage(self.observation.sense, known, around)
        signals = smooth(direct, around)
        return signals if smooth.nugget > NUGGET else direct.values.where(direct.observed, signals)

    @cached_property
    def _usual(self) -> Interpolator:
        return self.interpolator(self.process.length)

    def fill(self, known: Measurements, interpolate: Interpolator | None = None) -> Tensor:
        """The signals, as well as they can be told without a generator."""
        around = self.mean.expand(len(known), *self.shape)
        return self.process.finish_baseline(known, (interpolate or self._usual)(known, around))

    def peer(self) -> Peer:
        """The process alone. Its strength is its length, or the noise of a sensor's readings."""
        process = self.process

        @functools.lru_cache(1)  # A decoder keeps a large table.
        def interpolator(strength: float) -> Interpolator:
            if self.is_direct:
                return partial(process.inpaint, length=strength, converged=True)
            return self.interpolator(process.length, nugget=strength)

        def path(known: Measurements, strengths: Iterable[float]) -> Iterator[Tensor]:
            return (self.fill(known, interpolator(strength)) for strength in strengths)

        if not self.is_direct:
            return Peer("Gaussian-process decoding", path, NUGGETS, NUGGET)
        lengths = process.baseline_lengths
        return Peer(process.baseline, path, lengths, process.length, needs_all=process.sequential)


@dataclass
class KrigedResidual:
    """A fill from f(Z), as far as it is trusted over a `linear` guess, and the kriged residual.

    Where no withheld values chose the blend, `tests_residual` leaves out a residual that is noise.
    """

    residual: Residual
    linear: Callable[[Measurements], Tensor]
    mean: Tensor
    tests_residual: bool = False
    _interpolators: dict[tuple[float, float], Interpolator] = field(default_factory=dict)

    def __call__(self, known: Measurements, generated: Tensor, chosen: Calibration) -> Tensor:
        key = chosen.length, chosen.nugget
        if key not in self._interpolators:
            interpolator = self.residual.interpolator(chosen.length, True, chosen.nugget)
            self._interpolators = {key: interpolator}
        around = self.linear(known).lerp(generated, chosen.trust)
        around = around.lerp(self.mean, chosen.shrinkage)
        interpolate = self._interpolators[key]
        kriged = interpolate(known, around)
        if not self.tests_residual:
            return kriged
        is_smooth = per_example(_is_foretold(interpolate, known, around), kriged)
        return kriged.where(is_smooth | known.observed, around)


def _is_foretold(interpolate: Interpolator, known: Measurements, around: Tensor) -> Tensor:
    """Whether half of each example's residual clearly foretells the other half.

    With p the products of the held half and its interpolation, the test is Σ p > 3 √(Σ p²).
    """
    is_held = torch.rand(1, 1, *around.shape[2:], generator=stream(0, "halves")) < 0.5
    foretold = interpolate(known.hiding(is_held), around) - around
    is_judged = known.observed & is_held.to(around.device)
    products = (foretold * (known.values - around) * is_judged).sum(1).reshape(len(around), -1)
    is_clear: Tensor = products.sum(1) > CLEAR_EVIDENCE * products.norm(dim=1)
    return is_clear
