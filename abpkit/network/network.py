"""The `Network`: a run's generator network, with what its kind knows of the signals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from abpkit.core.tensors import chunks, per_channel
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.data.units import Units, moments
from abpkit.inference.posterior import Penalty
from abpkit.learning.augmentation import Augmentation
from abpkit.learning.start import Guesses
from abpkit.media.schema import Schema
from abpkit.methods.run import Run
from abpkit.model.observation import Observation
from abpkit.network.options import NetworkOptions
from abpkit.network.recoverer import LinearModel
from abpkit.network.residual import Residual
from abpkit.signals.processes import Process
from abpkit.validation.problem import Problem


@dataclass(frozen=True)
class Network:
    """All that training and recovery need of a kind, as a plain value.

    Attributes:
        run: The run whose generator is the network.
        units: Finds the signals' units, as far as the measurements tell.
        process: The Gaussian process for what f(Z) misses.
        noise_is_detail: What f(Z) misses of a direct measurement is only the likelihood's noise.
        independent: The examples can be recovered a part at a time.
        sharpening: With the default likelihood, modes are sought with so much less σ.
        penalty: A penalty on f(Z) in the learning pass.
        linear: A model that can guess at gaps without the network.
        augmentation: How an example's copies differ.
        probes_frugally: Preconditioning takes few probes, as each is costly.
    """

    run: Run[NetworkOptions, Schema]
    units: Callable[[Problem, Guesses], Units]
    process: Process = field(default_factory=Process)
    noise_is_detail: bool = False
    independent: bool = False
    sharpening: float = 1.0
    penalty: Penalty | None = None
    linear: LinearModel | None = None
    augmentation: Augmentation = field(default_factory=Augmentation)
    probes_frugally: bool = False

    @property
    def is_augmented(self) -> bool:
        return type(self.augmentation) is not Augmentation

    def lifelike(self, latents: Tensor) -> Tensor:
        """The latents of those copies that might have been in the data, with one particle each."""
        first_particles = latents[: self.run.settings.copies * len(self.run.record.names)]
        return self.augmentation.lifelike(first_particles)

    def parts(self, store: Store) -> list[slice]:
        """The examples, in pieces that are each recovered at once."""
        if self.independent and not self.run.model.prior.couples_examples:
            return chunks(len(store), math.prod(self.run.record.shape))
        return [slice(0, len(store))]

    def residual(self, store: Store, observation: Observation) -> Residual:
        """The process, under the observation model of some measurements."""
        return Residual(self.process, observation, store, self.run.record.shape)


def observed_units(problem: Problem, guesses: Guesses) -> Units:
    """The mean, the spread and the range of each channel's observed values."""
    group = problem.store.shard.group
    if not problem.observation.sensor.direct:  # Guesses span less than the signals do.
        return Units.spread_about(*moments(Measurements(guesses.sample), group))
    known = problem.store[:]
    centre, spread = moments(known, group)
    values = known.values.where(known.observed, per_channel(centre, known.values))
    extremes = torch.stack(values.movedim(1, -1).flatten(0, -2).aminmax(dim=0)).cpu()
    bounds = torch.stack(torch.cat(group.all_gather(extremes)).aminmax(dim=0))
    return Units.spread_about(centre, spread, bounds)
