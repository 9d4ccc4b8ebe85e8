"""Fill a series of maps, a few dates at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.core.factors.inference import infer_factors
from abpkit.core.loop import Trainer, visits
from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack
from abpkit.data.store import Store
from abpkit.kinds.maps.factors import REFITS, FittedMaps, MapFactors, SeriesSteps, refitted
from abpkit.kinds.maps.kriging import KrigingNetwork
from abpkit.kinds.maps.surroundings import Stretch, Trace, residual_from_siblings
from abpkit.runtime.progress import Report

INFERENCES = 3


@dataclass
class Filler:
    """Fills any one part of a series, once it has found the traces at the edges of every part.

    covariance: of the channels' residuals.
    trained: the latents that training left, if these are its dates.
    """

    factors: MapFactors
    kriging: KrigingNetwork
    covariance: Tensor
    store: Store
    parts: list[slice]
    trained: Tensor | None

    def __post_init__(self) -> None:
        self.fitted = self._fit()
        self._past = Stack(self._edges(self.parts[:-1], forwards=True), is_read_once=True)
        self._future = Stack(self._edges(self.parts[:0:-1], forwards=False), is_read_once=True)

    def _fit(self) -> FittedMaps:
        """The joint posterior of Z and of each pixel's weights, as in the practice of kriging."""
        model = self.factors.on(self.store, self.trained)
        if self.trained is None:
            model = replace(model, anchor=model.weights)
            for _ in range(INFERENCES):
                model = infer_factors(model)
        steps = SeriesSteps(self.factors, refitted(model, visits(REFITS - 1)), self.store)
        Trainer(steps, visits(1)).finish()
        return steps.fitted

    def _stretches(self, rows: slice, known: Measurements) -> list[Stretch]:
        seen = known.observed & self.factors.ever_observed
        return self.fitted.stretches(rows, self.factors.standardised(known.values), seen)

    def _edges(self, parts: list[slice], forwards: bool) -> Iterator[Tensor]:
        traces: list[Trace | None] = [None] * len(self.factors.ever_observed)
        for rows in parts:
            pairs = zip(self._stretches(rows, self.store[rows]), traces, strict=True)
            ends = [stretch.sweep(trace, forwards, [])[1] for stretch, trace in pairs]
            yield torch.stack([end.values for end in ends])[None]
            traces = [*ends]

    def _trace(self, edges: Stack, row: int, channel: int, date: int) -> Trace | None:
        if row < 0:
            return None
        values = edges[row : row + 1][0, channel].to(self.store.device)
        return Trace(values, self.fitted.times[date])

    def fill(
        self, index: int, known: Measurements, report: Report
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gaps' values, their spread and f(Z), all standardised, for one of the parts."""
        rows = self.parts[index]
        gaps = ~known.observed & self.factors.ever_observed
        stretches = self._stretches(rows, known)
        n_gaps = int(gaps.sum())
        n_done = 0
        found = known.values.new_empty(2, n_gaps)
        for channel, stretch in enumerate(stretches):
            before = self._trace(self._past, index - 1, channel, rows.start - 1)
            after = self._trace(self._future, len(self.parts) - 2 - index, channel, rows.stop)
            told = residual_from_siblings(stretches, channel, self.covariance)
            for around in stretch.surroundings(gaps[:, channel], told, before, after):
                found[:, n_done : n_done + len(around.base)] = torch.stack(self.kriging(around))
                n_done += len(around.base)
                report(n_done / n_gaps)
        maps = known.values.new_zeros(2, *gaps.shape)
        maps.transpose(1, 2)[:, gaps.transpose(0, 1)] = found
        return maps[0], maps[1], torch.stack([stretch.fitted for stretch in stretches], 1)
