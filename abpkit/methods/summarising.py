"""What every method first learns of its signals: their units and their principal components."""

import math

from torch import Tensor

from abpkit.data.units import Units
from abpkit.learning.start import Guesses
from abpkit.methods.run import Run
from abpkit.model.summary import fit_pca
from abpkit.runtime.errors import blaming
from abpkit.runtime.seeds import stream


def summarise(run: Run, guesses: Guesses, units: Units) -> None:
    """Set the signals' units, the first size of the noise, and the principal components."""
    store = guesses.store
    observation = run.model.observation
    run.outline.set_units(units.centre, units.unit)
    run.summary.bounds = units.bounds
    observation.start_noise(run.settings.sigma, run.outline.unit)
    if observation.sensor.direct:
        with blaming(f"--obs {run.settings.obs}"):
            observation.likelihood.estimate(store[:: math.ceil(len(store) / 32)])
        run.shard.group.broadcast_state(observation.likelihood)
    run.summary.pca_mean, run.summary.pca_basis = components(run, guesses.sample, "pca")


def components(run: Run, signals: Tensor, label: str) -> tuple[Tensor, Tensor]:
    """The mean and the principal components. Of several processes, the root gives them."""
    found = fit_pca(run.outline, signals, stream(run.settings.seed, label))
    mean, basis = run.shard.group.broadcast(found)
    return mean.to(signals.device), basis.to(signals.device)
