"""Simple methods to start from, and to be judged against."""

import torch
from torch import Tensor

from abpkit.component import per_channel
from abpkit.interpolation import interpolate, push_pull
from abpkit.linalg import principal_components
from abpkit.measurements import Measurements
from abpkit.media.video import Video
from abpkit.model import Model
from abpkit.observation import Sensor

# By the signal's number of axes. A sound's length is so long that its gaps are straight lines.
NAMES = {0: "column means", 1: "linear interpolation", 2: "Gaussian-process interpolation"}
_LENGTHS = {0: 1.0, 1: 1e4, 2: 12.0}
_ENOUGH_FOR_A_MEAN = 10


def channel_means(values: Tensor, observed: Tensor) -> Tensor:
    """[channels]: the mean of each channel's observed values."""
    others = [0, *range(2, values.ndim)]
    return (values * observed).sum(others) / observed.sum(others).clamp(min=1)


def _mean_picture(values: Tensor, mask: Tensor) -> Tensor:
    """Each pixel's observed mean, shrunk towards a smooth one as far as it is only noise."""
    parts = zip(values.split(64), mask.split(64), strict=True)
    smooth = torch.stack([push_pull(*part).sum(0) for part in parts]).sum(0) / len(values)
    counts = mask.sum(0).expand_as(smooth)
    mean, usable = values.sum(0) / counts, counts > 1
    noise = (values.square().sum(0) / counts - mean.square()) / (counts - 1)
    detail = (mean - smooth).where(usable, 0)
    trust = 1 - noise[usable].sum() / detail.square().sum()
    return smooth + trust.nan_to_num().clamp(0, 1) * detail


def _bridge_lost_frames(frames: Tensor, present: Tensor) -> Tensor:
    """Blend each frame of which nothing is observed from the nearest ones around it."""
    series = frames.flatten(1).T[None]
    known = Measurements(series, present[None, None])
    around = series.mean(2, keepdim=True).expand_as(series)
    return interpolate(known, Sensor(), around, _LENGTHS[1])[0].T.reshape(frames.shape)


def simple_fill(model: Model, sensor: Sensor, measurements: Measurements) -> Tensor:
    """The signals, as well as they can be told without a generator."""
    values, length = measurements.values, _LENGTHS[model.medium.axes]
    shape = (len(values), *model.record.shape)
    if not sensor.direct:
        around = values.new_full((), 0.5 * model.medium.bounded)
    elif measurements.mask is None:
        return values
    elif model.medium.axes == 2 and len(values) >= _ENOUGH_FOR_A_MEAN:
        around = _mean_picture(values, measurements.mask)
    else:
        around = per_channel(channel_means(values, measurements.observed), values)
    filled = interpolate(measurements, sensor, around.expand(shape), length)
    if isinstance(model.medium, Video) and not (present := measurements.counts > 0).all():
        filled = _bridge_lost_frames(filled, present)
    return filled.clamp(0, 1) if model.medium.bounded else filled


def _cells(model: Model, signals: Tensor, copy: int = 0) -> Tensor:
    generator = model.generator
    centre, unit = per_channel(generator.centre, signals), per_channel(generator.unit, signals)
    return generator.to_cells((signals - centre) / unit, copy)


def fit_pca(model: Model, signals: Tensor, rng: torch.Generator) -> None:
    """Keep as many principal components as Z has numbers for each cell."""
    rows = _cells(model, signals).flatten(0, -2).cpu()
    mean, basis = principal_components(rows, model.settings.latent_dim, rng)
    model.pca_mean, model.pca_basis = mean.to(signals.device), basis.half().to(signals.device)


def pca_scores(model: Model, signals: Tensor, copy: int = 0) -> Tensor:
    """[examples, *grid, components]."""
    return (_cells(model, signals, copy) - model.pca_mean) @ model.pca_basis.float().T


def pca_reconstruction(model: Model, signals: Tensor) -> Tensor:
    """What the principal components of the training data make of these signals."""
    generator = model.generator
    cells = pca_scores(model, signals) @ model.pca_basis.float() + model.pca_mean
    centre, unit = per_channel(generator.centre, signals), per_channel(generator.unit, signals)
    return model.clamp(centre + unit * generator.from_cells(cells))
