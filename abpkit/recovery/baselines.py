"""Simple methods to start from, and to be judged against."""

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.media.video.medium import Video
from abpkit.model.component import per_channel
from abpkit.model.model import Model
from abpkit.model.observation import Sensor
from abpkit.recovery.interpolation import Interpolator, push_pull
from abpkit.runtime.distributed import Team
from abpkit.runtime.linalg import principal_components

# By the signal's number of axes. A sound's length is so long that its gaps are straight lines.
NAMES = {0: "column means", 1: "linear interpolation", 2: "Gaussian-process interpolation"}
LENGTHS = {0: 1.0, 1: 1e4, 2: 12.0}
_ENOUGH_FOR_A_MEAN = 10


class SimpleFill:
    """Tells the signals as well as can be done without a generator."""

    def __init__(self, model: Model, sensor: Sensor, store: Store) -> None:
        self.medium, self.shape, self.sensor = model.medium, model.record.shape, sensor
        self.interpolate = Interpolator(sensor, LENGTHS[self.medium.axes])
        if not sensor.direct or store.masks is None:
            self.around = torch.full((), 0.5 * self.medium.bounded, device=store.device)
        elif self.medium.axes == 2 and store.share.total >= _ENOUGH_FOR_A_MEAN:
            self.around = _mean_picture(store)
        else:
            known = store[:]
            means = channel_means(known.values, known.observed, store.share.team)
            self.around = per_channel(means, known.values)

    def __call__(self, measurements: Measurements) -> Tensor:
        values, mask = measurements.values, measurements.mask
        around = self.around.expand(len(values), *self.shape)
        if self.sensor.direct and mask is None:
            return values
        filled = self.interpolate(measurements, around)
        if isinstance(self.medium, Video) and not (present := measurements.counts > 0).all():
            filled = _bridge_lost_frames(filled, present)
        return filled.clamp(0, 1) if self.medium.bounded else filled


def channel_means(values: Tensor, observed: Tensor, team: Team) -> Tensor:
    """[channels]: the mean of each channel's observed values."""
    others = [0, *range(2, values.ndim)]
    return team.sum((values * observed).sum(others)) / team.sum(observed.sum(others)).clamp(min=1)


def _mean_picture(store: Store) -> Tensor:
    """Each pixel's observed mean, shrunk towards a smooth one as far as it is only noise."""
    sums = torch.zeros(4, *store.values.row_shape, device=store.device)
    for part in store.parts():
        assert part.mask is not None
        terms = push_pull(part.values, part.mask), part.observed, part.values, part.values.square()
        sums += torch.stack([term.sum(0) for term in terms])
    sums = store.share.team.sum(sums)
    smooth, counts = sums[0] / store.share.total, sums[1]
    mean, usable = sums[2] / counts, counts > 1
    noise = (sums[3] / counts - mean.square()) / (counts - 1)
    detail = (mean - smooth).where(usable, 0)
    trust = 1 - noise[usable].sum() / detail.square().sum()
    return smooth + trust.nan_to_num().clamp(0, 1) * detail


def _bridge_lost_frames(frames: Tensor, present: Tensor) -> Tensor:
    """Blend each frame of which nothing is observed from the nearest ones around it."""
    series = frames.flatten(1).T[None]
    known = Measurements(series, present[None, None])
    around = series.mean(2, keepdim=True).expand_as(series)
    return Interpolator(Sensor(), LENGTHS[1])(known, around)[0].T.reshape(frames.shape)


def cells(model: Model, signals: Tensor, copy: int = 0) -> Tensor:
    """[examples, *grid, values]: what each latent vector stands for, in the network's units."""
    generator = model.generator
    centre, unit = per_channel(generator.centre, signals), per_channel(generator.unit, signals)
    return generator.to_cells((signals - centre) / unit, copy)


def fit_pca(model: Model, signals: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """The mean of a cell, and as many principal components as Z has numbers for it."""
    rows = cells(model, signals).flatten(0, -2).cpu()
    mean, basis = model.share.team.follow(
        principal_components(rows, model.settings.latent_dim, rng)
    )
    return mean.to(signals.device), basis.half().to(signals.device)


def _signals(model: Model, pieces: Tensor) -> Tensor:
    generator = model.generator
    signals = generator.from_cells(pieces)
    return per_channel(generator.centre, signals) + per_channel(generator.unit, signals) * signals


def mean_signal(model: Model) -> Tensor:
    """[1, channels, ...]: the mean of the training data."""
    return _signals(model, model.pca_mean.expand(1, *model.generator.latent_shape[1:], -1))


def pca_reconstruction(model: Model, signals: Tensor) -> Tensor:
    """What the principal components of the training data make of these signals."""
    basis = model.pca_basis.float()
    scores = (cells(model, signals) - model.pca_mean) @ basis.T
    return model.clamp(_signals(model, scores @ basis + model.pca_mean))
