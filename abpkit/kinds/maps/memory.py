"""What a model of maps keeps of its series, besides its weights."""

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store

REMEMBERED = 8  # The last dates of training, from which later ones are filled too.


class Memory(nn.Module):
    sea: Tensor  # The values that were ever observed. The others are land.
    covariance: Tensor  # Of the channels' residuals at one place.
    last_maps: Tensor
    last_seen: Tensor
    last_dates: Tensor

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.register_buffer("sea", torch.ones(shape, dtype=torch.bool))
        self.register_buffer("covariance", torch.eye(shape[0]))
        self.register_buffer("last_maps", torch.empty(0, *shape))
        self.register_buffer("last_seen", torch.empty(0, *shape, dtype=torch.bool))
        self.register_buffer("last_dates", torch.empty(0))

    @property
    def ever_observed(self) -> Tensor:
        """The values that some date shows. Checkpoints hold them under the name "sea"."""
        return self.sea

    def remember(self, store: Store) -> None:
        last = store[(store.counts > 0).nonzero()[-REMEMBERED:, 0]]
        assert last.acquisition is not None
        self.last_maps = last.values
        self.last_seen = last.observed.clone()
        self.last_dates = last.acquisition

    def before(self, store: Store) -> Measurements:
        """The remembered maps that are older than all of these."""
        assert store.acquisition is not None
        is_older = self.last_dates < store.acquisition[0]
        return Measurements(self.last_maps, self.last_seen, self.last_dates)[is_older]
