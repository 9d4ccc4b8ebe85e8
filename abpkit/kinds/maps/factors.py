"""The linear factor model of a series of maps: each date is an example, and each pixel a value."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.kinds.maps import limits
from abpkit.kinds.maps.globe import Globe
from abpkit.kinds.maps.mosaic import Mosaic
from abpkit.kinds.maps.surroundings import Stretch
from abpkit.learning.algorithm import Energy, Steps
from abpkit.learning.factors import learn_weights
from abpkit.learning.schedule import Visit
from abpkit.model.factors import FactorModel, Population
from abpkit.model.generator import Generator
from abpkit.model.prior import Prior
from abpkit.runtime.linalg import principal_components

KNOWN_FACTORS = 2  # The cosine and the sine of the time of year.
REFITS = 2


@dataclass(frozen=True)
class FittedMaps:
    """f for any dates. weights: [1 + d, channels, height, width]. times: in typical steps.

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

    whole_sea: [channels, height, width]. year: its length, if the series has seasons.
    """

    generator: Generator
    prior: Prior
    population: Population
    whole_sea: Tensor
    year: float | None
    whole_globe: Globe
    mosaic: Mosaic | None = None

    def _cut(self, maps: Tensor) -> Tensor:
        return self.mosaic.cut(maps) if self.mosaic else maps

    @cached_property
    def sea(self) -> Tensor:
        return self._cut(self.whole_sea)

    @cached_property
    def globe(self) -> Globe:
        return self.whole_globe.sampled(self.mosaic)

    @property
    def layer(self) -> nn.Linear:
        assert isinstance(self.generator.network, nn.Linear)
        return self.generator.network

    @property
    def weights(self) -> Tensor:
        """[1 + d, channels, height, width]: a copy of each value's bias and loadings."""
        both = torch.cat([self.layer.bias[None], self.layer.weight.T])
        return self._cut(both.unflatten(1, self.whole_sea.shape))

    def set_weights(self, weights: Tensor, where: Tensor) -> None:
        """weights: [values, 1 + d], for those that are True in `where`, which is like `sea`."""
        outputs = torch.arange(self.whole_sea.numel(), device=where.device)
        outputs = self._cut(outputs.view(self.whole_sea.shape))[where]
        self.layer.bias[outputs] = weights[:, 0]
        self.layer.weight[outputs] = weights[:, 1:]

    def standardised(self, maps: Tensor) -> Tensor:
        return (maps - self.generator.centre.view(-1, 1, 1)) / self.generator.unit.view(-1, 1, 1)

    def in_units(self, maps: Tensor) -> Tensor:
        return self.generator.centre.view(-1, 1, 1) + self.generator.unit.view(-1, 1, 1) * maps

    def as_maps(self, values: Tensor) -> Tensor:
        """[dates, channels, height, width] from the values at sea."""
        maps = values.new_zeros(len(values), *self.sea.shape)
        maps[:, self.sea] = values
        return maps

    def _values(self, known: Measurements, where: Tensor) -> tuple[Tensor, Tensor]:
        seen = known.observed[:, where].float()
        return self.standardised(known.values)[:, where] * seen, seen

    def seasons(self, dates: Tensor) -> Tensor:
        """[dates, d]: the known factors, and zeros for the others."""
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
        sample = Mosaic.of(self.sea, len(dates))
        where = sample.within(self.sea) if sample else self.sea
        pairs = [self._values(known, where) for known in store.parts()]
        values, seen = (torch.cat(column) for column in zip(*pairs, strict=True))
        return FactorModel(
            values,
            seen,
            self.seasons(dates) if latents is None else latents.clone(),
            self.weights[:, where].T.contiguous(),
            self.prior,
            self.population,
            KNOWN_FACTORS,
            dates,
        )

    def bands(self, n_dates: int) -> list[slice]:
        """Rows of pixels, so few at a time that all their dates fit in memory."""
        values_a_row = n_dates * self.sea[:, 0].numel()
        return chunks(self.sea.shape[1], values_a_row, limits.WHOLE_SERIES_VALUES)

    def band_weights(
        self, model: FactorModel, band: Measurements, where: Tensor, weights: Tensor
    ) -> Tensor:
        """[values, 1 + d] for some values of a band, from the factors and the noise of a sample.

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
        """Like `weights`: their posterior mean given these maps. The generator keeps its own."""
        weights = self.weights
        for rows in self.bands(len(store)):
            band = weights[:, :, rows]
            where = self.sea[:, rows]
            band[:, where] = self.band_weights(model, store.band(rows), where, band[:, where].T).T
        return weights


def principal_factors(model: FactorModel, count: int, rng: torch.Generator) -> Tensor:
    """[dates, at most count], of unit variance: where Z starts."""
    values = model.values
    seen = model.seen
    anomalies = (values - values.sum(0) / (seen.sum(0) + 2)) * seen
    anomalies /= (seen.mean(1, keepdim=True) + 0.1).sqrt()
    count = min(count, int(seen.any(1).sum()) // 2)  # More would only copy the maps.
    basis = principal_components(anomalies.T.cpu(), count, rng)[1]
    return basis.T.to(values.device) * len(values) ** 0.5


@dataclass(frozen=True)
class OtherPixelSteps(Steps[FactorModel]):
    """For large maps: the weights of the pixels outside the sample, a band at each visit.

    sample: the model of the sample, with its factors inferred. others: like `factors.sea`.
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
