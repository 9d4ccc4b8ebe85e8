"""What a method is asked, and what it answers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.model.observation import Observation
from abpkit.validation.judging import Judge, Metric
from abpkit.validation.likeness import Comparison
from abpkit.validation.peers import Peer
from abpkit.validation.withholding import Pattern, nothing

Fill = Callable[[Measurements], Tensor]


def gaps_of(known: Measurements) -> Tensor:
    return ~known.observed


@dataclass(frozen=True)
class Problem:
    """Some measurements, with the terms on which their recovery is judged.

    peers: the first is the one to show where none was chosen. plain: a quick guess at the signals.
    withhold: the pattern in which to withhold values. likeness: compares those with the real gaps.
    complete: nothing is missing, so each result is f of one Z.
    keeps_observed: a result is the data, with its gaps filled.
    has_results: training has more to give back than the model.
    scored: which of the signals' values are compared with any originals. None stands for all.
    scales: the least and the greatest factor by which calibration may scale the intervals.
    beyond_peers: the values that keep the model's fill even where a peer has won.
    """

    store: Store
    metric: Metric
    peers: Sequence[Peer]
    plain: Fill
    withhold: Pattern = nothing
    complete: bool = False
    keeps_observed: bool = True
    has_results: bool = True
    scored: Callable[[Measurements], Tensor] | None = gaps_of
    scales: tuple[float, float] = (0.0, torch.inf)
    likeness: Comparison | None = None
    beyond_peers: Callable[[Measurements], Tensor] | None = None

    @property
    def observation(self) -> Observation:
        return self.metric.observation

    @property
    def has_originals(self) -> bool:
        """Whether the damage is simulated, so that clean signals can judge the result."""
        if self.complete:
            return self.observation.likelihood.simulates
        return self.observation.simulates

    def impose(self, known: Measurements, signals: Tensor) -> Tensor:
        """The signals, with any observed values put back."""
        if self.complete or not self.keeps_observed:
            return signals
        return known.values.where(known.observed, signals)


@dataclass(frozen=True)
class Split:
    """The problem as training is `shown` it, and the values that are withheld from that.

    judge: has those that score the result. No stage may use them.
    adviser: has other ones, on which a stage may choose a setting or when to stop.
    whole: all of the data, of which `shown` may be a sample. Nothing that is judged learns from it.
    at_own_size: gives inputs that have real gaps, with NaN there, as they were before resizing.
    """

    shown: Problem
    whole: Store
    judge: Judge | None = None
    at_own_size: Callable[[], Iterable[Tensor]] = tuple
    adviser: Judge | None = None


@dataclass(frozen=True)
class Estimate:
    """The recovery of some examples.

    mean: the signals. latents, generated: Z and f(Z). anomaly: [examples], higher if more unusual.
    draws: makes so many plausible completions of all the examples.
    spread: the signals' standard deviation, where that is known without draws.
    expected_error: the same for calibration alone, with NaN at any values that it cannot scale.
    without_generator: makes the same recovery with no trust in f(Z).
    condition: the examples' known factors, with any missing labels inferred.
    """

    mean: Tensor
    latents: Tensor
    generated: Tensor
    anomaly: Tensor
    draws: Callable[[int], Iterator[Tensor]]
    spread: Tensor | None = None
    expected_error: Tensor | None = None
    without_generator: Callable[[], Tensor] | None = None
    condition: Tensor | None = None
