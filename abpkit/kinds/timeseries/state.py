"""A row's state Z: its numbers, an indicator for each common word, and one for "at zero"."""

from typing import Self

import torch
from torch import Tensor

from abpkit.columns.features import Features
from abpkit.data.measurements import Measurements
from abpkit.model.observation import Observation


class State:
    """Rain is mostly at its least value, and a normal mean never is. So that is a feature too."""

    def __init__(self, features: Features) -> None:
        self.features = features
        self.likelihood = features.likelihood
        self.heaped = self.likelihood.is_heaped.nonzero()[:, 0]

    @classmethod
    def of(cls, observation: Observation) -> Self:
        return cls(Features.of(observation))

    def __len__(self) -> int:
        return len(self.features) + len(self.heaped)

    @property
    def owners(self) -> Tensor:
        """The column of each feature."""
        return torch.cat([self.features.owners, self.heaped])

    @property
    def _floors(self) -> Tensor:
        return self.likelihood.ends[0, self.heaped]

    def encode(self, known: Measurements) -> tuple[Tensor, Tensor]:
        """The [rows, features] states of some rows, and which values are observed."""
        values, seen = self.features.encode(known)
        is_at_floor = known.values[:, self.heaped] <= self._floors + 1e-6
        seen = torch.cat([seen, known.observed[:, self.heaped]], 1)
        return torch.cat([values, is_at_floor], 1) * seen, seen

    def decode(self, states: Tensor, typical: Tensor) -> Tensor:
        """The rows of some states. `typical` is the belief about an unknown row."""
        features, at_floor = states.tensor_split([len(self.features)], 1)
        numbers = self.features.numbers(features)
        numbers[:, self.heaped] = (
            numbers[:, self.heaped].maximum(self._floors).where(at_floor < 0.5, self._floors)
        )
        return self.likelihood.with_words(numbers, self.features.chances(features, typical))
