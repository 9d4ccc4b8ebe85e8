"""The model of a series of maps: its factors, and the kriging of what they leave."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.inference.factors import FactorFit, Population
from abpkit.recovery.clouds import borrowed_clouds, clear_dates
from abpkit.recovery.mosaic import Mosaic
from abpkit.recovery.neighbourhood import KrigingNetwork, Lesson
from abpkit.recovery.recoverer import Inference, Tick
from abpkit.recovery.summary import Summary
from abpkit.recovery.surroundings import Stretch
from abpkit.runtime.limits import WHOLE_SERIES_VALUES
from abpkit.runtime.seeds import stream

KNOWN_FACTORS = 2  # The cosine and the sine of the time of year.
FOLDS, TURNS = 8, 4  # Each fold clouds one date in `TURNS`.
HEAVY = 0.25  # The share of those under clouds as heavy as the real gaps have.
PLACES_A_FOLD = 20_000
REMEMBERED = 8  # The last dates of training, from which later ones are filled too.
REFITS = 2


class SeriesSummary(Summary):
    sea: Tensor  # The values that were ever observed. The others are land.
    last_maps: Tensor
    last_seen: Tensor
    last_dates: Tensor
    contiguous: Tensor | bool = True  # The pixels whose neighbours are their real ones.

    def __init__(self, shape: tuple[int, ...], latent_dim: int) -> None:
        super().__init__()
        self.population, self.kriging = Population(latent_dim), KrigingNetwork()
        self.register_buffer("sea", torch.ones(shape, dtype=torch.bool))
        self.register_buffer("last_maps", torch.empty(0, *shape))
        self.register_buffer("last_seen", torch.empty(0, *shape, dtype=torch.bool))
        self.register_buffer("last_dates", torch.empty(0))

    def remember(self, store: Store) -> None:
        last = store[(store.counts > 0).nonzero()[-REMEMBERED:, 0]]
        self.last_maps, self.last_seen = last.values, last.observed.clone()
        self.last_dates = cast(Tensor, last.acquisition)

    def before(self, store: Store) -> Measurements:
        """The remembered maps that are older than all of these."""
        assert store.acquisition is not None
        older = self.last_dates < store.acquisition[0]
        return Measurements(self.last_maps, self.last_seen, self.last_dates)[older]


@dataclass(frozen=True)
class FittedMaps:
    """f for any dates. weights: [1 + d, channels, height, width]. times: in typical steps.

    inputs: [dates, 1 + d]. typical: the same, with the inferred factors at their mean.
    """

    weights: Tensor
    inputs: Tensor
    typical: Tensor
    times: list[float]

    @classmethod
    def of(cls, fit: FactorFit, weights: Tensor) -> "FittedMaps":
        counts, typical, free = fit.seen.sum(1), fit.inputs, slice(1 + KNOWN_FACTORS, None)
        typical[:, free] = counts @ typical[:, free] / counts.sum().clamp(min=1)
        apart = fit.dates[counts > 0].diff()
        step = apart.median().clamp(min=1e-3) if len(apart) else 1.0
        return cls(weights, fit.inputs, typical, ((fit.dates - fit.dates[0]) / step).tolist())

    def stretches(self, rows: slice, maps: Tensor, seen: Tensor) -> list[Stretch]:
        """One for each channel of some dates' standardised maps."""
        usual, fitted = (
            torch.tensordot(x[rows], self.weights, 1) for x in (self.typical, self.inputs)
        )
        return [
            Stretch(maps[:, n], seen[:, n], usual[:, n], fitted[:, n], self.times[rows])
            for n in range(maps.shape[1])
        ]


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

    @property
    def layer(self) -> nn.Linear:
        return cast(nn.Linear, self.inference.model.generator.network)

    @property
    def weights(self) -> Tensor:
        """[1 + d, channels, height, width]: each value's bias and loadings."""
        both = torch.cat([self.layer.bias[None], self.layer.weight.T])
        return both.unflatten(1, self.summary.sea.shape)

    def _columns(self, known: Measurements, where: Tensor) -> tuple[Tensor, Tensor]:
        seen = known.observed[:, where].float()
        return self.standard(known.values)[:, where] * seen, seen

    def fit(self, store: Store, latents: Tensor | None = None) -> FactorFit:
        """The model as it stands, on these maps or, if they are large, on a sample of them.

        New dates have only their known factors.
        """
        model, sea, dates = self.inference.model, self.summary.sea, store.acquisition
        assert dates is not None
        if latents is None:
            latents = dates.new_zeros(len(dates), model.generator.latent_dim)
            if self.year:
                angle = 2 * torch.pi * (dates % self.year) / self.year
                latents[:, :KNOWN_FACTORS] = torch.stack([angle.cos(), angle.sin()], 1)
        where = mosaic.within(sea) if (mosaic := Mosaic.of(sea, len(dates))) else sea
        values, seen = map(
            torch.cat, zip(*(self._columns(x, where) for x in store.parts()), strict=True)
        )
        shared = model.prior, self.summary.population, KNOWN_FACTORS
        return FactorFit(
            values, seen, dates, *shared, latents, self.weights[:, where].T.contiguous()
        )

    def learned_everywhere(self, fit: FactorFit, store: Store) -> Tensor:
        """`weights`, learned for every value from the factors and the noise of a sample's fit."""
        weights, sea, variance = self.weights, self.summary.sea, fit.noise()
        for rows in chunks(sea.shape[1], len(store) * sea[:, 0].numel(), WHOLE_SERIES_VALUES):
            band, where = weights[:, :, rows], sea[:, rows]
            values, seen = self._columns(store.band(rows), where)
            own = replace(
                fit, values=values, seen=seen, weights=band[:, where].T, variance=variance
            )
            own = replace(own, anchor=None if fit.anchor is None else own.weights)
            band[:, where] = own.learned().weights.T
        return weights

    def maps(self, values: Tensor) -> Tensor:
        """[dates, channels, height, width] from the values at sea."""
        maps = values.new_zeros(len(values), *self.summary.sea.shape)
        maps[:, self.summary.sea] = values
        return maps

    def fit_kriging(self, store: Store, tick: Tick) -> None:
        """Cloud some dates over, fit the factors without those values, and learn to tell them."""
        whole, seed = self.fit(store, self.inference.model.latents), self.inference.seed
        known = store[:]
        seen, truth = known.observed.cpu(), self.standard(known.values)
        halves: tuple[list[Lesson], list[Lesson]] = [], []
        for fold in range(FOLDS):
            dates = clear_dates(seen, stream(seed, "turns"))[fold % TURNS :: TURNS]
            hidden = borrowed_clouds(seen, dates, rng := stream(seed, "clouds", fold), HEAVY)
            hidden &= (seen & ~hidden).any(0)
            wanted = hidden & self.summary.contiguous
            wanted &= torch.rand(hidden.shape, generator=rng) * wanted.sum() < PLACES_A_FOLD
            hidden, wanted = hidden.to(truth.device), wanted.to(truth.device)
            fit = self._without(whole, hidden[:, self.summary.sea])
            fitted = FittedMaps.of(fit, self.maps(fit.weights.T))
            stretches = fitted.stretches(slice(None), truth, self.maps(fit.seen.bool()))
            channels = zip(stretches, wanted.unbind(1), strict=True)
            parts = [part for stretch, places in channels for part in stretch.surroundings(places)]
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
