"""The linear factor model of a series of maps: each date is an example, and each pixel a value."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from abpkit.core.factors.inference import infer_factors
from abpkit.core.factors.learning import FactorSteps, learn_weights
from abpkit.core.factors.model import FactorModel, Population
from abpkit.core.linalg import principal_components
from abpkit.core.loop import Energy, Steps, Trainer, Visit
from abpkit.core.tensors import chunks
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds.maps import limits
from abpkit.kinds.maps.globe import Globe
from abpkit.kinds.maps.mosaic import Mosaic
from abpkit.kinds.maps.surroundings import Stretch
from abpkit.model.generator import Generator
from abpkit.model.prior import Prior

KNOWN_FACTORS = 2  # The cosine and the sine of the time of year.
REFITS = 2
ONLY_WEIGHTS = (Visit(0, torch.arange(1), holds=True),)  # One iteration in which Z is held.


@dataclass(frozen=True)
class FittedMaps:
    """The fitted maps f for any dates.

    weights: [1 + d, channels, height, width]. times: in typical steps.
    inputs: [dates, 1 + d]. typical: the same, with the inferred factors at their mean.
    """

    weights: Tensor
    inputs: Tensor
    typical: Tensor
    times: list[float]
    globe: Globe

    @classmethod
    def of(cls, model: FactorModel, weights: Tensor, globe: Globe) -> Self:
        assert model.dates is not None
        counts = model.seen.sum(1)
        inferred = slice(1 + KNOWN_FACTORS, None)
        typical = model.inputs
        typical[:, inferred] = counts @ typical[:, inferred] / counts.sum().clamp(min=1)
        apart = model.dates[counts > 0].diff()
        step = apart.median().clamp(min=1e-3) if len(apart) else 1.0
        times = (model.dates - model.dates[0]) / step
        return cls(weights, model.inputs, typical, times.tolist(), globe)

    def stretches(self, rows: slice, maps: Tensor, seen: Tensor) -> list[Stretch]:
        """One for each channel of some dates' standardised maps."""
        usual = torch.tensordot(self.typical[rows], self.weights, 1)
        fitted = torch.tensordot(self.inputs[rows], self.weights, 1)
        return [
            Stretch(maps[:, n], seen[:, n], usual[:, n], fitted[:, n], self.times[rows], self.globe)
            for n in range(maps.shape[1])
        ]


@dataclass(frozen=True)
class MapFactors:
    """A linear generator, seen as the model of whole maps or of a `mosaic` of them.

    whole_ever_observed: [channels, height, width]. year: its length, if the series has seasons.
    """

    generator: Generator
    prior: Prior
    population: Population
    whole_ever_observed: Tensor
    year: float | None
    whole_globe: Globe
    mosaic: Mosaic | None = None

    def _cut(self, maps: Tensor) -> Tensor:
        return self.mosaic.cut(maps) if self.mosaic else maps

    @cached_property
    def ever_observed(self) -> Tensor:
        return self._cut(self.whole_ever_observed)

    @cached_property
    def globe(self) -> Globe:
        return self.whole_globe.sampled(self.mosaic)

    @property
    def layer(self) -> nn.Linear:
        assert isinstance(self.generator.network, nn.Linear)
        return self.generator.network

    @property
    def weights(self) -> Tensor:
        """A copy of each value's bias and loadings, as [1 + d, channels, height, width]."""
        both = torch.cat([self.layer.bias[None], self.layer.weight.T])
        return self._cut(both.unflatten(1, self.whole_ever_observed.shape))

    def set_weights(self, weights: Tensor, where: Tensor) -> None:
        """Give the values that are True in the map `where` these [values, 1 + d] weights."""
        outputs = torch.arange(self.whole_ever_observed.numel(), device=where.device)
        outputs = self._cut(outputs.view(self.whole_ever_observed.shape))[where]
        self.layer.bias[outputs] = weights[:, 0]
        self.layer.weight[outputs] = weights[:, 1:]

    def standardised(self, maps: Tensor) -> Tensor:
        return (maps - self.generator.centre.view(-1, 1, 1)) / self.generator.unit.view(-1, 1, 1)

    def in_units(self, maps: Tensor) -> Tensor:
        return self.generator.centre.view(-1, 1, 1) + self.generator.unit.view(-1, 1, 1) * maps

    def as_maps(self, values: Tensor) -> Tensor:
        """The [dates, channels, height, width] maps of the values that are ever observed."""
        maps = values.new_zeros(len(values), *self.ever_observed.shape)
        maps[:, self.ever_observed] = values
        return maps

    def _values(self, known: Measurements, where: Tensor) -> tuple[Tensor, Tensor]:
        seen = known.observed[:, where].float()
        return self.standardised(known.values)[:, where] * seen, seen

    def seasons(self, dates: Tensor) -> Tensor:
        """The [dates, d] latents that have the known factors, and zeros for the others."""
        latents = dates.new_zeros(len(dates), self.generator.latent_dim)
        if self.year:
            angle = 2 * torch.pi * (dates % self.year) / self.year
            latents[:, :KNOWN_FACTORS] = torch.stack([angle.cos(), angle.sin()], 1)
        return latents

    def on(self, store: Store, latents: Tensor | None = None) -> FactorModel:
        """The model as it stands, on these maps or, if they are large, on a sample of them.

        latents: those that training left. New dates have only their known factors.
        """
        dates = store.acquisition
        assert dates is not None
        sample = Mosaic.of(self.ever_observed, len(dates))
        where = sample.within(self.ever_observed) if sample else self.ever_observed
        pairs = [self._values(known, where) for known in store.parts()]
        values, seen = (torch.cat(column) for column in zip(*pairs, strict=True))
        return FactorModel(
            values,
            seen,
            self.seasons(dates) if latents is None else latents.clone(),
            self.weights[:, where].T.contiguous(),
            self.population,
            self.prior,
            KNOWN_FACTORS,
            dates,
        )

    def bands(self, n_dates: int) -> list[slice]:
        """Rows of pixels, so few at a time that all their dates fit in memory."""
        values_a_row = n_dates * self.ever_observed[:, 0].numel()
        return chunks(self.ever_observed.shape[1], values_a_row, limits.WHOLE_SERIES_VALUES)

    def band_weights(
        self, model: FactorModel, band: Measurements, where: Tensor, weights: Tensor
    ) -> Tensor:
        """The weights of some values of a band, from the factors and the noise of a sample.

        weights: theirs so far.
        """
        values, seen = self._values(band, where)
        anchor = None if model.anchor is None else weights
        own = replace(
            model,
            values=values,
            seen=seen,
            weights=weights,
            anchor=anchor,
            known_noise=model.noise(),
        )
        return learn_weights(own).weights

    def posterior_weights(self, model: FactorModel, store: Store) -> Tensor:
        """The posterior mean of `weights` given these maps. The generator keeps its own."""
        weights = self.weights
        for rows in self.bands(len(store)):
            band = weights[:, :, rows]
            where = self.ever_observed[:, rows]
            band[:, where] = self.band_weights(model, store.band(rows), where, band[:, where].T).T
        return weights


def principal_factors(model: FactorModel, count: int, rng: torch.Generator) -> Tensor:
    """The first Z: at most `count` factors of unit variance for each date."""
    values = model.values
    seen = model.seen
    anomalies = (values - values.sum(0) / (seen.sum(0) + 2)) * seen
    anomalies /= (seen.mean(1, keepdim=True) + 0.1).sqrt()
    count = min(count, int(seen.any(1).sum()) // 2)  # More would only copy the maps.
    basis = principal_components(anomalies.T.cpu(), count, rng)[1]
    return basis.T.to(values.device) * len(values) ** 0.5


def refitted(model: FactorModel, schedule: Iterable[Visit]) -> FactorModel:
    """A copy of the model after some iterations on its own data. The priors stay as they are."""
    steps = FactorSteps(model, fits_population=False)
    Trainer(steps, schedule).finish()
    return steps.model


@dataclass
class SeriesSteps(Steps[FactorModel]):
    """The last iteration on a series that is to be filled, which gives every pixel its weights.

    The `model` may be that of a sample of the pixels. The generator keeps its own weights.
    """

    factors: MapFactors
    model: FactorModel
    store: Store
    fitted: FittedMaps = field(init=False)

    def infer(self, visit: Visit) -> FactorModel:
        return infer_factors(self.model)

    def learn(self, visit: Visit, inferred: FactorModel) -> Energy:
        weights = self.factors.posterior_weights(inferred, self.store)
        self.fitted = FittedMaps.of(inferred, weights, self.factors.globe)
        return Energy(inferred.population.noise.log() / 2, 1)


@dataclass(frozen=True)
class OtherPixelSteps(Steps[FactorModel]):
    """The steps that give large maps' pixels outside the sample their weights, a band a visit.

    The `sample` is the sample's model, with its factors inferred. `others` maps the other pixels.
    """

    factors: MapFactors
    sample: FactorModel
    store: Store
    others: Tensor

    def infer(self, visit: Visit) -> FactorModel:
        return self.sample

    def learn(self, visit: Visit, inferred: FactorModel) -> Energy:
        rows = self.factors.bands(len(self.store))[int(visit.rows)]
        where = torch.zeros_like(self.others)
        where[:, rows] = self.others[:, rows]
        if count := int(where.sum()):
            start = inferred.weights.new_zeros(count, inferred.weights.shape[1])
            weights = self.factors.band_weights(
                inferred, self.store.band(rows), where[:, rows], start
            )
            self.factors.set_weights(weights, where)
        return Energy(inferred.population.noise.log() / 2, 1)
