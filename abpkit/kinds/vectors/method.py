"""A network from a few factors to a row, with Gaussian noise in each column."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from abpkit.columns.peers import table_peers
from abpkit.columns.plain_medium import RowSchema
from abpkit.data.store import Store
from abpkit.kinds.vectors.peers import ColumnProcess
from abpkit.methods.orders import Order, Sampled
from abpkit.model.observation import Observation
from abpkit.network.method import NetworkMethod
from abpkit.network.network import Network, observed_units
from abpkit.network.options import NetworkOptions
from abpkit.runtime.limits import check_output
from abpkit.validation.judging import Variable
from abpkit.validation.likeness import by_column
from abpkit.validation.problem import Problem


def _difference(column: int, fills: Tensor, truth: Tensor) -> Tensor:
    return fills[:, [column]] - truth[:, [column]]


class VectorMethod(NetworkMethod[NetworkOptions, RowSchema]):
    @property
    def network(self) -> Network:
        return Network(self.run, observed_units, ColumnProcess(), noise_is_detail=True)

    def problem(self, store: Store, observation: Observation) -> Problem:
        """Gaps are judged column by column, and beside the usual ways to fill a table."""
        problem = super().problem(store, observation)
        if problem.complete or not observation.sensor.direct:
            return problem
        count = store.size
        names = self.run.schema.columns or [str(place + 1) for place in range(count)]
        variables = [Variable(x, [n], partial(_difference, n)) for n, x in enumerate(names)]
        problem = replace(problem, metric=replace(problem.metric, variables=variables))
        if store.shard.group.size > 1:  # Each process has only some of the rows to fill from.
            return problem
        owners = torch.arange(count, device=store.device)
        peers = table_peers(
            lambda known: (known.values, known.observed), observation.quantise, owners
        )
        is_numbers = not observation.likelihood.logits
        return replace(problem, peers=[*problem.peers, *peers * is_numbers], likeness=by_column)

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
