"""Janssen's method (1986): fit an autoregression, infer the gap under it, and repeat.

That is alternating back-propagation with exact steps. A fill is the mean of several such models.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from abpkit.core.loop import Energy, Steps, Trainer, Visit, visits
from abpkit.kinds.sounds.prediction import Predictor, runs_of
from abpkit.runtime.arrays import Array

USUAL_RATE = 44_100
# At that rate, each model's order, its context on either side, and how often it is fitted again
# with the gap filled. More often makes the gap too much its own evidence.
MODELS = ((1024, 2048, 1), (2048, 4096, 0), (4096, 8192, 0))
ORDER_A_SAMPLE = 12  # A short gap needs no higher an order than so many times its length.
LEAST_ORDER = 32
CLUSTER = 4096  # Gaps within so many samples are inferred together.
MOST_UNKNOWNS = 2500  # Of several gaps at once.


@dataclass(frozen=True)
class Cluster:
    """The gaps from `first` up to `last`, in the stretch from `start` up to `end`."""

    first: int
    last: int
    start: int
    end: int


def clusters_of(gaps: Array, start: int, end: int) -> Iterator[Cluster]:
    """Some [gaps, 2] of one stretch, in groups."""
    index = 0
    while index < len(gaps):
        after = max(int(np.searchsorted(gaps[:, 1], gaps[index, 0] + CLUSTER, "right")), index + 1)
        yield Cluster(int(gaps[index, 0]), int(gaps[after - 1, 1]), start, end)
        index = after


@dataclass
class JanssenSteps(Steps[Array]):
    """sound: a window, with NaN in its gaps. unknown: the places of those that are inferred."""

    sound: Array
    unknown: Array
    order: int
    predictor: Predictor = field(init=False)

    def __post_init__(self) -> None:
        self.predictor = Predictor.fit(self.sound, self.order)

    def inferred(self, errors: Array | None = None) -> Array:
        completed = self.sound.copy()
        completed[self.unknown] = self.predictor.interpolated(self.sound, self.unknown, errors)
        return completed

    def infer(self, visit: Visit) -> Array:
        return self.inferred()

    def learn(self, visit: Visit, inferred: Array) -> Energy:
        self.predictor = Predictor.fit(inferred, self.order)
        return Energy(torch.tensor(self.predictor.deviation).log(), 1)


@dataclass(frozen=True)
class Fitted:
    """One model of a cluster, which is the `core` of its window."""

    steps: JanssenSteps
    core: slice

    def mean(self) -> Array:
        return self.steps.inferred()[self.core]

    def deviation(self, rng: np.random.Generator) -> Array:
        """A draw less the mean."""
        errors = rng.normal(0, self.steps.predictor.deviation, len(self.steps.sound))
        steps = self.steps
        deviation = np.zeros(len(errors))
        deviation[steps.unknown] = steps.predictor.interpolated(deviation, steps.unknown, errors)
        return deviation[self.core]


def fit_models(sound: Array, cluster: Cluster, rate: int) -> list[Fitted]:
    """Those of one cluster of a sound's gaps, which are NaN."""
    longest = int(np.diff(runs_of(np.isnan(sound[cluster.first : cluster.last]))).max())
    scale = min(rate / USUAL_RATE, ORDER_A_SAMPLE * longest / MODELS[-1][0])
    room = min(cluster.first - cluster.start, cluster.end - cluster.last)
    fitted = []
    for usual_order, usual_context, n_refits in MODELS:
        order = min(max(round(scale * usual_order), LEAST_ORDER), max(room, 1))
        context = max(round(scale * usual_context), 8 * LEAST_ORDER)
        start = max(cluster.first - context, cluster.start)
        window = sound[start : min(cluster.last + context, cluster.end)].astype(float)
        core = slice(cluster.first - start, cluster.last - start)
        order, unknown = _within_reach(np.flatnonzero(np.isnan(window)), core, order)
        steps = JanssenSteps(window, unknown, order)
        Trainer(steps, visits(n_refits)).finish()
        fitted.append(Fitted(steps, core))
    return fitted


def _within_reach(gaps: Array, core: slice, order: int) -> tuple[int, Array]:
    """An order, and the gaps that it ties to the core. It is lower if those would be too many."""
    n_own = int(((gaps >= core.start) & (gaps < core.stop)).sum())
    while True:
        unknown = gaps[(gaps >= core.start - order) & (gaps < core.stop + order)]
        if len(unknown) <= max(MOST_UNKNOWNS, n_own) or order <= LEAST_ORDER:
            return order, unknown
        order = order * 3 // 4
