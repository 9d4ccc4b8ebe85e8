"""Recover a series of maps: its factors, and then what they leave, from the surroundings."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.inference.factors import FactorFit, Population
from abpkit.recovery.clouds import borrowed_clouds, clear_dates
from abpkit.recovery.neighbourhood import KrigingNetwork, Lesson, Surroundings, surroundings
from abpkit.recovery.recoverer import Inference, Recoverer, Recovery, Tick
from abpkit.recovery.summary import Summary
from abpkit.recovery.uncertainty import Completer
from abpkit.recovery.validation import Calibration
from abpkit.runtime.seeds import stream

KNOWN_FACTORS = 2  # The cosine and the sine of the time of year.
FOLDS, TURNS = 8, 4  # Each fold clouds one date in `TURNS`.
HEAVY = 0.25  # The share of those under clouds as heavy as the real gaps have.
PLACES_A_FOLD = 20_000
REMEMBERED = 8  # The last dates of training, from which later ones are filled too.
REFITS, INFERENCES = 2, 3


class SeriesSummary(Summary):
    sea: Tensor  # The values that were ever observed. The others are land.
    last_maps: Tensor
    last_seen: Tensor
    last_dates: Tensor

    def __init__(self, shape: tuple[int, ...], latent_dim: int) -> None:
        super().__init__()
        self.population, self.kriging = Population(latent_dim), KrigingNetwork()
        self.register_buffer("sea", torch.ones(shape, dtype=torch.bool))
        self.register_buffer("last_maps", torch.empty(0, *shape))
        self.register_buffer("last_seen", torch.empty(0, *shape, dtype=torch.bool))
        self.register_buffer("last_dates", torch.empty(0))

    def remember(self, known: Measurements) -> None:
        assert known.acquisition is not None
        last = known[(known.counts > 0).nonzero()[-REMEMBERED:, 0]]
        self.last_maps, self.last_seen = last.values, last.observed.clone()
        self.last_dates = cast(Tensor, last.acquisition)

    def before(self, known: Measurements) -> Measurements:
        """The remembered maps that are older than all of these."""
        assert known.acquisition is not None
        older = self.last_dates < known.acquisition[0]
        return Measurements(self.last_maps, self.last_seen, self.last_dates)[older]


@dataclass(frozen=True)
class SeriesModel:
    """The linear model of some maps. year: its length, if the series has seasons."""

    inference: Inference
    year: float | None

    @property
    def summary(self) -> SeriesSummary:
        return cast(SeriesSummary, self.inference.summary)

    def standard(self, signals: Tensor) -> Tensor:
        generator = self.inference.model.generator
        return (signals - generator.centre.view(-1, 1, 1)) / generator.unit.view(-1, 1, 1)

    def fit(self, known: Measurements, latents: Tensor | None = None) -> FactorFit:
        """The model as it stands, on these maps. New ones have only their known factors."""
        model, sea, dates = self.inference.model, self.summary.sea, known.acquisition
        assert dates is not None
        if latents is None:
            latents = dates.new_zeros(len(dates), model.generator.latent_dim)
            if self.year:
                angle = 2 * torch.pi * (dates % self.year) / self.year
                latents[:, :KNOWN_FACTORS] = torch.stack([angle.cos(), angle.sin()], 1)
        layer, seen = cast(nn.Linear, model.generator.network), known.observed[:, sea].float()
        weights = torch.cat([layer.bias[:, None], layer.weight], 1)[sea.flatten()]
        data = self.standard(known.values)[:, sea] * seen, seen, dates
        return FactorFit(
            *data, model.prior, self.summary.population, KNOWN_FACTORS, latents, weights
        )

    def maps(self, values: Tensor) -> Tensor:
        """[dates, channels, height, width] from the values at sea."""
        maps = values.new_zeros(len(values), *self.summary.sea.shape)
        maps[:, self.summary.sea] = values
        return maps

    def around(self, fit: FactorFit, wanted: Tensor) -> Iterator[Surroundings]:
        """The surroundings of some places, channel by channel."""
        counts, typical = fit.seen.sum(1), fit.latents.clone()
        typical[:, KNOWN_FACTORS:] = counts @ typical[:, KNOWN_FACTORS:] / counts.sum().clamp(min=1)
        usual = replace(fit, latents=typical).outputs
        fields = (self.maps(x).unbind(1) for x in (fit.values, fit.seen.bool(), usual, fit.outputs))
        for maps, seen, plain, fitted, places in zip(*fields, wanted.unbind(1), strict=True):
            yield from surroundings(maps, seen, fit.dates, plain, fitted, places)

    def fit_kriging(self, known: Measurements, tick: Tick) -> None:
        """Cloud some dates over, fit the factors without those values, and learn to tell them."""
        whole, seed = self.fit(known, self.inference.model.latents), self.inference.seed
        seen, truth = known.observed.cpu(), self.standard(known.values)
        halves: tuple[list[Lesson], list[Lesson]] = [], []
        for fold in range(FOLDS):
            dates = clear_dates(seen, stream(seed, "turns"))[fold % TURNS :: TURNS]
            hidden = borrowed_clouds(seen, dates, rng := stream(seed, "clouds", fold), HEAVY)
            hidden &= (seen & ~hidden).any(0)
            wanted = hidden & (
                torch.rand(hidden.shape, generator=rng) * hidden.sum() < PLACES_A_FOLD
            )
            hidden, wanted = hidden.to(truth.device), wanted.to(truth.device)
            parts = list(self.around(self._without(whole, hidden[:, self.summary.sea]), wanted))
            values = truth.transpose(0, 1)[wanted.transpose(0, 1)]
            sizes = [len(part.base) for part in parts]
            halves[fold % 2].extend(zip(parts, values.split(sizes) if parts else (), strict=True))
            tick((fold + 1) / (FOLDS + 1))
        if any(halves):
            self.summary.kriging.fit(halves, stream(seed, "kriging"))
        tick(1)

    @staticmethod
    def _without(fit: FactorFit, hidden: Tensor) -> FactorFit:
        """The clouded dates start afresh, so that W and Z forget what is now hidden."""
        clear, latents = ~hidden.any(1, keepdim=True), fit.latents.clone()
        latents[:, KNOWN_FACTORS:] *= clear
        others = replace(fit, values=fit.values * clear, seen=fit.seen * clear, latents=latents)
        fit = replace(
            others.learned(), values=fit.values * ~hidden, seen=fit.seen * ~hidden
        ).inferred()
        for _ in range(REFITS):
            fit = fit.inferred().learned()
        return fit


@dataclass(frozen=True)
class SeriesRecoverer(Recoverer):
    """It leaves land empty, and gives each value's spread without any draws."""

    series: SeriesModel
    calibration: Calibration

    def __call__(
        self, known: Measurements, trained: Tensor | None = None, tick: Tick = bool
    ) -> Recovery:
        if trained is not None:
            return self._recover(known, trained, tick)
        past = self.series.summary.before(known)
        return self._recover(Measurements.join([past, known]), None, tick)[len(past) :]

    def _recover(self, known: Measurements, trained: Tensor | None, tick: Tick) -> Recovery:
        series, fit = self.series, self.series.fit(known, trained)
        if trained is None:
            fit = replace(fit, anchor=fit.weights)
            for _ in range(INFERENCES):
                fit = fit.inferred()
        # The loadings learn from these values too, as they did wherever the network was taught.
        for _ in range(REFITS):
            fit = fit.inferred().learned()
        gaps, parts, done = ~known.observed & series.summary.sea, [], 0
        for around in series.around(fit, gaps):
            parts.append(torch.stack(series.summary.kriging(around)))
            tick((done := done + len(around.base)) / int(gaps.sum()))
        values, spread = both = known.values.new_zeros(2, *gaps.shape)
        if parts:
            both.transpose(1, 2)[:, gaps.transpose(0, 1)] = torch.cat(parts, 1)
        generator, land = self.inference.model.generator, ~series.summary.sea & ~known.observed
        centre, unit = generator.centre.view(-1, 1, 1), generator.unit.view(-1, 1, 1)
        signals = known.values.where(known.observed, series.summary.clamp(centre + unit * values))
        signals, spread = (
            x.masked_fill_(land, torch.nan)
            for x in (signals, spread * unit * self.calibration.spread)
        )
        return Recovery(fit.latents, centre + unit * series.maps(fit.outputs), signals, spread)


class SeriesCompleter(Completer):
    """Each date strays from the recovery by its own smooth field, as far as the spread says."""

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        assert recovery.spread is not None
        for index in range(count):
            rng, (_, channels, *size) = (
                stream(self.inference.seed, "draw", index),
                known.values.shape,
            )
            white = torch.randn(len(known) * channels, 1, *size, generator=rng).to(
                known.values.device
            )
            noise = self.inference.problem.process.detail(white).view(known.values.shape)
            yield recovery.signals + recovery.spread * noise
