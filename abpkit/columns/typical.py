"""Each column's mean, or its commonest word."""

import torch
from torch import Tensor, nn

from abpkit.columns.features import Features
from abpkit.columns.likelihood import MixedLikelihood
from abpkit.data.measurements import Measurements

BASELINE = "column means and modes"


class Typical(nn.Module):
    typical: Tensor  # [1, ...]: the belief about a row of which nothing is known.

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("typical", torch.empty(0))

    def count(self, known: Measurements, features: Features) -> None:
        likelihood = features.likelihood
        seen = known.observed
        means = (likelihood.plain(known.values) * seen).sum(0) / seen.sum(0).clamp(min=1)
        means = means.where(seen.any(0), likelihood.plain(torch.zeros_like(means)))
        shares = likelihood.normalised(features.indicators(known).sum(0)[None] + 0.1)
        self.typical = torch.cat([means[None], shares], 1)

    def fill(self, known: Measurements, likelihood: MixedLikelihood) -> Tensor:
        return known.values.where(known.observed, likelihood.best(self.typical))
