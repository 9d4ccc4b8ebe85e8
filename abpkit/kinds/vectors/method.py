"""A network from a few factors to a row, with Gaussian noise in each column."""

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.units import Units, moments
from abpkit.kinds.vectors.peers import ColumnProcess
from abpkit.learning.start import Guesses
from abpkit.methods.orders import Order, Sampled
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.network.method import NetworkMethod
from abpkit.runtime.limits import check_output
from abpkit.validation.problem import Problem


class VectorMethod(NetworkMethod):
    process = ColumnProcess()

    def units(self, problem: Problem, guesses: Guesses) -> Units:
        group = self.run.shard.group
        if not problem.observation.sensor.direct:  # Guesses span less than the signals do.
            return Units.spread_about(*moments(Measurements(guesses.sample), group))
        known = problem.store[:]
        centre, spread = moments(known, group)
        extremes = torch.stack(known.values.where(known.observed, centre).aminmax(dim=0)).cpu()
        bounds = torch.stack(torch.cat(group.all_gather(extremes)).aminmax(dim=0))
        return Units.spread_about(centre, spread, bounds)

    def detail_sigma(self, problem: Problem) -> Tensor | None:
        likelihood = problem.observation.likelihood
        if problem.observation.sensor.direct and isinstance(likelihood, DefaultLikelihood):
            return likelihood.sigma
        return None

    def emit(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        """The noise is part of each column's spread."""
        observation = self.model.observation
        if not observation.sensor.direct:
            return super().emit(outputs, rng)
        return observation.likelihood.sample(outputs.to(self.model.runtime.device), rng)

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        count = order.count or min(len(self.run.record.names), 1000)
        check_output(count, *self.run.record.shape)
        latents = self.model.draw(count, rng) if order.latents is None else order.latents
        rows = self.synthesizer(order).decode(latents, rng)
        return Sampled(rows.numpy(), [rows])
