"""What the kriging network learns from: observed values, hidden under other dates' clouds."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.core.factors.inference import infer_factors
from abpkit.core.factors.model import FactorModel
from abpkit.core.loop import visits
from abpkit.data.store import Store
from abpkit.kinds.maps.factors import (
    KNOWN_FACTORS,
    ONLY_WEIGHTS,
    REFITS,
    FittedMaps,
    MapFactors,
    refitted,
)
from abpkit.kinds.maps.peers import borrowed_clouds, clear_dates
from abpkit.kinds.maps.siblings import covariance_of
from abpkit.kinds.maps.surroundings import Surroundings, residual_from_siblings
from abpkit.learning.schedule import Schedule
from abpkit.runtime.seeds import stream

FOLDS = 16
TURNS = 4  # Each fold clouds one date in so many.
HEAVY = 0.25  # The share of those under clouds as heavy as the real gaps have.
PLACES_A_FOLD = 20_000


@dataclass(frozen=True)
class Cases:
    """The `Surroundings` of some hidden values. targets: those values, less their base."""

    layout: Tensor
    means: Tensor
    targets: Tensor


def residual_covariance(factors: MapFactors, store: Store, latents: Tensor) -> Tensor:
    """The [channels, channels] covariance of the residuals at one place and date."""
    model = factors.on(store, latents)
    fitted = FittedMaps.of(model, factors.as_maps(model.weights.T), factors.globe)
    seen = factors.as_maps(model.seen.bool())
    stretches = fitted.stretches(slice(None), factors.as_maps(model.values), seen)
    residuals = torch.stack([stretch.residual.flatten() for stretch in stretches])
    return covariance_of(residuals, seen.transpose(0, 1).flatten(1))


def practice_cases(
    factors: MapFactors,
    store: Store,
    latents: Tensor,
    covariance: Tensor,
    schedule: Schedule,
    seed: int,
) -> Cases | None:
    """Cloud some dates over, and fit the factors without those values. None if none can be."""
    whole = factors.on(store, latents)
    known = store[:]
    seen = known.observed.cpu()
    truth = factors.standardised(known.values)
    contiguous = factors.mosaic.contiguous if factors.mosaic else True
    order = clear_dates(seen, stream(seed, "turns"))
    around: list[Surroundings] = []
    values = []
    for fold in range(FOLDS):
        rng = stream(seed, "clouds", fold)
        hidden = borrowed_clouds(seen, order[fold % TURNS :: TURNS], rng, HEAVY)
        wanted = hidden & contiguous
        wanted &= torch.rand(hidden.shape, generator=rng) * wanted.sum() < PLACES_A_FOLD
        wanted = wanted.to(truth.device)
        model = _refitted_without(whole, hidden.to(truth.device)[:, factors.ever_observed])
        fitted = FittedMaps.of(model, factors.as_maps(model.weights.T), factors.globe)
        stretches = fitted.stretches(slice(None), truth, factors.as_maps(model.seen.bool()))
        for channel, stretch in enumerate(stretches):
            told = residual_from_siblings(stretches, channel, covariance)
            around += stretch.surroundings(wanted[:, channel], told)
            values.append(truth[:, channel][wanted[:, channel]])
        if around and not schedule.has_time_to_prepare():
            break
    if not around:
        return None
    return Cases(
        torch.cat([part.layout for part in around]),
        torch.cat([part.means for part in around]),
        torch.cat(values) - torch.cat([part.base for part in around]),
    )


def _refitted_without(model: FactorModel, hidden: Tensor) -> FactorModel:
    """The clouded dates start afresh, so that W and Z forget what is now hidden."""
    is_clear = ~hidden.any(1, keepdim=True)
    latents = model.latents.clone()
    latents[:, KNOWN_FACTORS:] *= is_clear
    clear_only = replace(
        model, values=model.values * is_clear, seen=model.seen * is_clear, latents=latents
    )
    from_clear = refitted(clear_only, ONLY_WEIGHTS)
    clouded = replace(from_clear, values=model.values * ~hidden, seen=model.seen * ~hidden)
    return refitted(infer_factors(clouded), visits(REFITS))
