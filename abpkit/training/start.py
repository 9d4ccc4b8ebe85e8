"""Where training starts: the signal's units, the noise, and the first Z."""

import torch
from torch import Tensor

from abpkit.baselines import channel_means, fit_pca, pca_scores
from abpkit.component import per_channel
from abpkit.measurements import Measurements
from abpkit.model import Model
from abpkit.randomness import stream


def initialise(model: Model, measurements: Measurements, filled: Tensor) -> None:
    """Set a new model up from its measurements, and their `simple_fill`."""
    _set_units(model, measurements if model.observation.sensor.direct else Measurements(filled))
    model.set_noise(model.observation)
    fit_pca(model, filled, stream(model.settings.seed, "pca"))
    if model.settings.tuned:  # The paper starts Z at zero.
        scores = torch.cat(
            [pca_scores(model, filled, copy) for copy in range(model.settings.copies)]
        )
        spread = scores.flatten(0, -2).square().mean(0).sqrt()
        model.latents[:, : scores.shape[-1]] = (scores / spread).movedim(-1, 1)
        model.generator.start_from(model.pca_mean, spread[:, None] * model.pca_basis)


def _set_units(model: Model, known: Measurements) -> None:
    generator = model.generator
    if model.medium.bounded:
        generator.centre.fill_(0.5)
        generator.unit.fill_(0.5)
        model.bounds = torch.stack([generator.centre - 0.5, generator.centre + 0.5])
        return
    values, observed = known.values.double(), known.observed
    centre = channel_means(values, observed)
    deviation = (values - per_channel(centre, values)) * observed
    unit = channel_means(deviation.square(), observed).sqrt()
    if model.medium.axes:
        # The paper's tanh cannot pass 1, so its sounds are scaled by their peak.
        unit[:] = unit.max() if model.settings.tuned else deviation.abs().max()
    elif model.observation.sensor.direct:
        seen = values.where(observed, centre)
        model.bounds = torch.stack(seen.aminmax(dim=0)).float()
    generator.centre.copy_(centre)
    # A constant column gets a unit so small that it stays constant.
    generator.unit.copy_(unit.where(unit > 0, 1e-4 * centre.abs() + 1e-9))
