"""Fill a series of maps, a few dates at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack, chunks
from abpkit.data.store import Store
from abpkit.recovery.recoverer import Recoverer, Recovery, Tick
from abpkit.recovery.series import REFITS, FittedMaps, SeriesModel
from abpkit.recovery.surroundings import Stretch, Trace
from abpkit.recovery.uncertainty import Completer
from abpkit.recovery.validation import Calibration
from abpkit.runtime.seeds import stream

INFERENCES = 3


@dataclass(frozen=True)
class SeriesRecoverer(Recoverer):
    """It leaves land empty, and gives each value's spread without any draws."""

    series: SeriesModel
    calibration: Calibration

    def __call__(
        self, known: Measurements, trained: Tensor | None = None, tick: Tick = bool
    ) -> Recovery:
        store = Store([known]).to(known.values.device)
        return self.in_parts(store, [slice(0, len(known))], trained)(0, tick)

    def in_parts(
        self, store: Store, parts: list[slice], trained: Tensor | None
    ) -> Callable[[int, Tick], Recovery]:
        series, earlier = self.series, []
        if trained is None and len(past := series.summary.before(store)):
            store = Store(chain([past], store.parts())).to(store.device)
            earlier = chunks(len(past), store.size)
            parts = earlier + [slice(x.start + len(past), x.stop + len(past)) for x in parts]
        fit = series.fit(store, trained)
        if trained is None:
            fit = replace(fit, anchor=fit.weights)
            for _ in range(INFERENCES):
                fit = fit.inferred()
        # The loadings learn from these values too, as they did wherever the network was taught.
        for _ in range(REFITS - 1):
            fit = fit.inferred().learned()
        fit = fit.inferred()
        fitted = FittedMaps.of(fit, series.learned_everywhere(fit, store))
        filler = _Filler(series, store, parts, fitted, self.calibration.spread)
        return lambda index, tick: filler(index + len(earlier), tick)


@dataclass
class _Filler:
    """It first finds the traces at the edges of every part, after which any can be filled alone."""

    series: SeriesModel
    store: Store
    parts: list[slice]
    fitted: FittedMaps
    scale: float

    def __post_init__(self) -> None:
        self._past = Stack(self._edges(self.parts[:-1], forwards=True))
        self._future = Stack(self._edges(self.parts[:0:-1], forwards=False))

    def _stretches(self, rows: slice, known: Measurements) -> list[Stretch]:
        seen = known.observed & self.series.summary.sea
        return self.fitted.stretches(rows, self.series.standard(known.values), seen)

    def _edges(self, parts: list[slice], forwards: bool) -> Iterator[Tensor]:
        traces: list[Trace | None] = [None] * len(self.series.summary.sea)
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

    def __call__(self, index: int, tick: Tick) -> Recovery:
        rows, summary = self.parts[index], self.series.summary
        known, done = self.store[rows], 0
        gaps, stretches = ~known.observed & summary.sea, self._stretches(rows, known)
        count = int(gaps.sum())
        found = known.values.new_empty(2, count)
        for channel, stretch in enumerate(stretches):
            before = self._trace(self._past, index - 1, channel, rows.start - 1)
            after = self._trace(self._future, len(self.parts) - 2 - index, channel, rows.stop)
            for around in stretch.surroundings(gaps[:, channel], before, after):
                found[:, done : done + len(around.base)] = torch.stack(summary.kriging(around))
                tick((done := done + len(around.base)) / count)
        values, spread = both = known.values.new_zeros(2, *gaps.shape)
        both.transpose(1, 2)[:, gaps.transpose(0, 1)] = found
        generator, land = self.series.inference.model.generator, ~summary.sea & ~known.observed
        centre, unit = generator.centre.view(-1, 1, 1), generator.unit.view(-1, 1, 1)
        signals = known.values.where(known.observed, summary.clamp(centre + unit * values))
        signals, spread = (
            x.masked_fill_(land, torch.nan) for x in (signals, spread * unit * self.scale)
        )
        generated = centre + unit * torch.stack([stretch.fitted for stretch in stretches], 1)
        return Recovery(self.fitted.inputs[rows, 1:], generated, signals, spread)


class SeriesCompleter(Completer):
    """Each date strays from the recovery by its own smooth field, as far as the spread says."""

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        assert recovery.spread is not None
        assert known.acquisition is not None
        (_, channels, *size), first_date = known.values.shape, float(known.acquisition[0])
        for index in range(count):
            rng = stream(self.inference.seed, "draw", index, first_date)
            white = torch.randn(len(known) * channels, 1, *size, generator=rng).to(
                known.values.device
            )
            noise = self.inference.problem.process.detail(white).view(known.values.shape)
            yield recovery.signals + recovery.spread * noise
