"""A network for a plugin's kind, judged beside that kind's own simple method."""

from dataclasses import replace

import torch
from torch import Tensor

from abpkit.arrays.medium import ArraySchema
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.run import Run
from abpkit.model.data_kind import DataKind
from abpkit.model.observation import Observation
from abpkit.network.method import NetworkMethod
from abpkit.network.network import Network, observed_units
from abpkit.network.options import NetworkOptions
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_output
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Problem

USUAL_COUNT = 16


class ArrayMethod(NetworkMethod[NetworkOptions, ArraySchema]):
    def __init__(self, run: Run, part: DataKind) -> None:
        super().__init__(run)
        self.part = part

    @property
    def network(self) -> Network:
        return Network(self.run, observed_units, noise_is_detail=True, independent=True)

    def problem(self, store: Store, observation: Observation) -> Problem:
        problem = super().problem(store, observation)
        if problem.complete or not observation.sensor.direct:
            return problem

        def fill(known: Measurements) -> Tensor:
            guess = self.part.guess(known)
            if guess is None:
                return problem.plain(known)
            if guess.shape != known.values.shape or not guess.isfinite().all():
                raise AbpError(
                    f"--model {self.run.settings.model}: its guess is not finite, or not shaped "
                    f"like the signals, {list(known.values.shape)}. Mend it."
                )
            return known.values.where(known.observed, guess)

        return replace(problem, peers=[Peer.simple(self.part.baseline, fill)], plain=fill)

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        count = order.count or USUAL_COUNT
        check_output(count, *self.run.record.shape)
        latents = self.model.draw(count, rng) if order.latents is None else order.latents
        signals = self.synthesizer(order).decode(latents, rng)
        return Sampled(self.run.schema.arrange(signals), [signals])
