"""Where training starts: the signal's units, the noise, and the first Z."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.learning.augmentation import mirroring_helps
from abpkit.model.component import per_channel
from abpkit.model.model import Model
from abpkit.recovery.baselines import SimpleFill, cells, channel_means, fit_pca
from abpkit.runtime.seeds import stream

SAMPLE_VALUES = 2**25  # Principal components are those of so many: 2,730 pictures of 64×64.
COMPLETE_EXAMPLES, DAMAGED_EXAMPLES = 2000, 12_000  # The most that the low-rank model is fitted to.

Fill = Callable[[Measurements], Tensor]


def initialise(model: Model, store: Store) -> None:
    """Set a new model up from its measurements. Of a team, the leader's give the components."""
    settings, sensor, team = model.settings, model.observation.sensor, model.share.team
    fill = _first_guess(model, store)
    stride = math.ceil(len(store) * math.prod(model.record.shape) / SAMPLE_VALUES)
    # Strided as it is read: a view of each part would keep all of the data in memory.
    sample = torch.cat([fill(store[rows.start : rows.stop : stride]) for rows in model.parts()])
    if model.medium.bounded:
        model.generator.centre.fill_(0.5)
        model.generator.unit.fill_(0.5)
        model.bounds = torch.stack([model.generator.centre - 0.5, model.generator.centre + 0.5])
    else:
        _set_units(model, store[:] if sensor.direct else Measurements(sample))
    model.set_noise(model.observation)
    mean, basis = fit_pca(model, sample, stream(settings.seed, "pca"))
    model.pca_mean, model.pca_basis = mean, basis
    if settings.altered and settings.copies > 1:
        model.record.mirrored = team.follow(
            mirroring_helps(sample, stream(settings.seed, "mirror"))
        )
        place = torch.arange(len(sample), device=sample.device)
        rows = place % settings.copies * model.share.total + place
        sample = model.alterations.apply_to(sample, rows)
        mean, basis = fit_pca(model, sample, stream(settings.seed, "altered pca"))
    if settings.tuned:  # The paper starts Z at zero.
        whole = None if stride > 1 or settings.altered else sample
        _start_latents(model, store, fill, whole, mean, basis.float())


def _first_guess(model: Model, store: Store) -> Fill:
    """The best way to tell the signals before there is a generator."""
    sensor, low_rank = model.observation.sensor, model.low_rank
    simple = SimpleFill(model, sensor, store)
    if not (model.settings.altered and sensor.direct):
        return simple
    parts = model.parts()
    if store.masks is None:  # It will serve only new data, and needs no time of its own.
        parts = parts[:: math.ceil(len(store) / COMPLETE_EXAMPLES)]
    else:
        parts = parts[:: math.ceil(len(store) / DAMAGED_EXAMPLES)]
    mean = simple.around if store.masks else store[parts[0]].values.mean(0)
    rng = stream(model.settings.seed, "low rank")
    low_rank.fit((store[rows] for rows in parts), mean.expand(1, *model.record.shape), rng)
    model.share.team.follow_buffers(low_rank, store.device)
    return low_rank.fill if low_rank.fitted else simple


def _start_latents(
    model: Model, store: Store, fill: Fill, whole: Tensor | None, mean: Tensor, basis: Tensor
) -> None:
    """Z is the whitened scores. `whole` is every example's fill, if that is at hand."""
    settings, factors = model.settings, model.latents.movedim(1, -1)[..., : len(basis)]
    keys, team = model.share.keys(settings.copies).to(factors.device), model.share.team
    for part in model.parts():
        filled = fill(store[part]) if whole is None else whole[part]
        for copy in range(settings.copies):
            rows = torch.arange(part.start, part.stop, device=filled.device) + copy * len(store)
            signals = model.alterations.apply_to(filled, keys[rows]) if settings.altered else filled
            factors[rows] = (cells(model, signals, copy) - mean) @ basis.T
    spread = (team.sum(factors.flatten(0, -2).square().mean(0)) / team.size).sqrt()
    factors /= spread
    model.generator.start_from(mean, spread[:, None] * basis)


def _set_units(model: Model, known: Measurements) -> None:
    generator, team = model.generator, model.share.team
    values, observed = known.values.double(), known.observed
    centre = channel_means(values, observed, team)
    deviation = (values - per_channel(centre, values)) * observed
    unit = channel_means(deviation.square(), observed, team).sqrt()
    if model.medium.axes:
        # The paper's tanh cannot pass 1, so its sounds are scaled by their peak.
        unit[:] = unit.max() if model.settings.tuned else deviation.abs().max()
    elif model.observation.sensor.direct:
        extremes = torch.stack(values.where(observed, centre).aminmax(dim=0)).cpu()
        model.bounds = torch.stack(torch.cat(team.gather(extremes)).aminmax(dim=0)).to(known.values)
    generator.centre.copy_(centre)
    # A constant column gets a unit so small that it stays constant.
    generator.unit.copy_(unit.where(unit > 0, 1e-4 * centre.abs() + 1e-9))
