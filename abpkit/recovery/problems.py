"""The inverse problem that some measurements pose: all that depends on the sensor's kind."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack
from abpkit.data.store import Store
from abpkit.model.generator import Generator
from abpkit.model.observation import Observation
from abpkit.recovery import holdout
from abpkit.recovery.holdout import Holdout
from abpkit.recovery.interpolation.decoding import NUGGET, Decoder
from abpkit.recovery.interpolation.pointwise import is_a_rising_curve, nearest_preimage
from abpkit.recovery.processes import Interpolator, Process, in_chunks

_CHUNK_DECODED = 2**21  # A sensor's matrix is read once for each chunk, so these are large.


@dataclass
class Problem:
    """store: the measurements. generator: it has the signal's shape and units.
    reported_unit: what an error of 1 is in the data's own units.

    complete: nothing is missing, so each result is f of one Z.
    against_originals, against_data: what an evaluation says that it compared.
    nuggets: the levels of noise in the measurements that validation tries.
    """

    observation: Observation
    process: Process
    generator: Generator
    store: Store
    reported_unit: float = 1.0

    complete = False
    against_originals = "whole signals"
    against_data = "observed values"
    nuggets: ClassVar[tuple[float, ...]] = ()

    @property
    def baseline(self) -> str:
        return self.process.baseline

    @property
    def has_originals(self) -> bool:
        return self.observation.simulates

    @property
    def has_results(self) -> bool:
        """Whether training has anything to give back but the model."""
        return True

    @property
    def signal_unit(self) -> Tensor:
        return self.process.error_unit(self.generator.unit)

    @property
    def measured_unit(self) -> Tensor:
        return self.signal_unit

    @cached_property
    def mean(self) -> Tensor:
        """The first guess at every signal."""
        return torch.full((), self.process.level, device=self.store.device)

    def interpolator(
        self, length: float, steered: bool = False, nugget: float = NUGGET
    ) -> Interpolator:
        """Finds the signals nearest to a guess that agree with their measurements."""
        return partial(self.process.inpaint, length=length, steered=steered)

    @cached_property
    def _interpolate(self) -> Interpolator:
        return self.interpolator(self.process.length)

    def simple_fill(self, known: Measurements) -> Tensor:
        """The signals, as well as they can be told without a generator."""
        around = self.mean.expand(len(known), *self.generator.shape)
        return self.process.finish_baseline(known, self._interpolate(known, around))

    def difference(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """The error of each value, before it is divided by its unit."""
        return estimate - truth

    def plain(self, known: Measurements) -> Tensor:
        """The same, or a quicker guess if that is slow."""
        return self.simple_fill(known)

    def evidence(self, guesses: Tensor) -> Measurements:
        """The signals' values as far as they are observed, or else some guesses at them."""
        return self.store[:]

    def impose(self, known: Measurements, signals: Tensor) -> Tensor:
        """The signals, with any observed values put back."""
        return signals

    def unseen(self, known: Measurements) -> Tensor | bool:
        """Which of the signals' values are scored against originals."""
        return True

    def as_signals(self, known: Measurements) -> dict[str, Tensor]:
        """The row of a preview that shows what was observed, if that can be shown."""
        return {"observed": known.values.where(known.observed, torch.nan)}

    def shown(self, count: int) -> slice | Tensor:
        """The examples for a preview."""
        return slice(count)

    def kept(self) -> Stack | None:
        """Which of the signals' values a result must keep, if it has gaps to fill."""
        return Stack(p.observed if p.mask is None else p.mask for p in self.store.parts())

    def hold_out(self, share: float, rng: torch.Generator) -> Holdout | None:
        """About that share of the observed values. None if there is nothing to judge by."""
        return None

    @property
    def _most_judged(self) -> int:
        return max(1, holdout.MOST_VALUES // math.prod(self.generator.shape))


class Reconstruction(Problem):
    """Every value is observed."""

    complete = True

    @property
    def baseline(self) -> str:
        return "the noisy data"

    @property
    def has_originals(self) -> bool:
        return self.observation.likelihood.simulates

    @property
    def _is_noisy(self) -> bool:
        return self.has_originals or self.observation.likelihood.denoises

    @property
    def has_results(self) -> bool:
        return self._is_noisy or self.observation.sensor.finds_gaps

    def simple_fill(self, known: Measurements) -> Tensor:
        return known.values

    def kept(self) -> Stack | None:
        """An input may have gaps that are too fine to show at the model's size."""
        return super().kept() if self.has_results and not self._is_noisy else None


class Inpainting(Problem):
    """Some values are observed, and the others missing."""

    against_originals = "hidden values"

    @cached_property
    def mean(self) -> Tensor:
        return self.process.mean(self.store)

    def impose(self, known: Measurements, signals: Tensor) -> Tensor:
        return known.values.where(known.observed, signals)

    def unseen(self, known: Measurements) -> Tensor:
        return ~known.observed

    def hold_out(self, share: float, rng: torch.Generator) -> Holdout | None:
        return holdout.like_the_gaps(self.store, share, self._most_judged, self.process, rng)


class Decoding(Problem):
    """The measurements are some function of the signal."""

    against_data = "measurements"
    nuggets = (NUGGET, 1e-3, 1e-2, 0.1, 1.0)

    @property
    def baseline(self) -> str:
        return "Gaussian-process decoding"

    @property
    def measured_unit(self) -> Tensor:
        return self.generator.unit.new_ones(())

    def interpolator(
        self, length: float, steered: bool = False, nugget: float = NUGGET
    ) -> Interpolator:
        decoder = Decoder(self.observation.sense, self.process.covariance, length, nugget)
        solve: Interpolator = partial(self.process.decode_steered, decoder) if steered else decoder
        shape, sense = self.generator.shape, self.observation.sense
        like = torch.zeros(1, *shape, device=self.store.device)
        if self.process.bounded and is_a_rising_curve(sense, self.store[:1], like):
            solve = partial(self._unbend, replace(decoder, sense=lambda signals, _: signals))
        return partial(in_chunks, solve, values=_CHUNK_DECODED)

    def _unbend(self, smooth: Decoder, known: Measurements, around: Tensor) -> Tensor:
        direct = nearest_preimage(self.observation.sense, known, around)
        signals = smooth(direct, around)
        return signals if smooth.nugget > NUGGET else direct.values.where(direct.observed, signals)

    def evidence(self, guesses: Tensor) -> Measurements:
        return Measurements(guesses)

    def as_signals(self, known: Measurements) -> dict[str, Tensor]:
        return {}

    def kept(self) -> None:
        return None

    def hold_out(self, share: float, rng: torch.Generator) -> Holdout | None:
        return holdout.everywhere(self.store, share, self._most_judged, rng)
