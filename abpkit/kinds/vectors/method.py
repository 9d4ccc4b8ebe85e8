"""A network from a few factors to a row, with Gaussian noise in each column."""

import torch
from torch import Tensor

from abpkit.columns.plain_medium import RowSchema
from abpkit.kinds.vectors.peers import ColumnProcess
from abpkit.methods.orders import Order, Sampled
from abpkit.network.method import NetworkMethod
from abpkit.network.network import Network, observed_units
from abpkit.network.options import NetworkOptions
from abpkit.runtime.limits import check_output


class VectorMethod(NetworkMethod[NetworkOptions, RowSchema]):
    @property
    def network(self) -> Network:
        return Network(self.run, observed_units, ColumnProcess(), noise_is_detail=True)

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
