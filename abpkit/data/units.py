"""Where each channel's values lie, and how far they spread."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from abpkit.core.tensors import per_channel
from abpkit.data.measurements import Measurements
from abpkit.runtime.distributed import Group

UNBOUNDED = torch.tensor([[-1.0], [1.0]]) * torch.finfo().max


@dataclass(frozen=True)
class Units:
    """The centre, the unit and the bounds of each channel.

    centre, unit: [channels]. bounds: [2, channels or 1], the least and the greatest value.
    """

    centre: Tensor
    unit: Tensor
    bounds: Tensor

    @classmethod
    def spread_about(cls, centre: Tensor, spread: Tensor, bounds: Tensor = UNBOUNDED) -> Self:
        # A constant channel gets a unit so small that it stays constant.
        unit = spread.where(spread > 0, 1e-4 * centre.abs() + 1e-9)
        return cls(centre.float(), unit.float(), bounds.float().to(centre.device))


def channel_means(values: Tensor, observed: Tensor, group: Group) -> Tensor:
    """The mean of each channel's observed values."""
    others = [0, *range(2, values.ndim)]
    total = group.sum((values * observed).sum(others))
    count = group.sum(observed.sum(others))
    return total / count.clamp(min=1)


def moments(known: Measurements, group: Group) -> tuple[Tensor, Tensor]:
    """Each channel's mean and standard deviation, in double precision."""
    values = known.values.double()
    observed = known.observed
    centre = channel_means(values, observed, group)
    deviation = values - per_channel(centre, values)
    return centre, channel_means(deviation.square(), observed, group).sqrt()
