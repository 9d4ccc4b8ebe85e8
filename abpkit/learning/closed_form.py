"""The sampler and the optimiser that take the closed-form steps of a linear generator."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from abpkit.inference.factors import FactorFit
from abpkit.inference.samplers import Sampler
from abpkit.learning.optimiser import Optimiser
from abpkit.learning.schedule import Visit
from abpkit.runtime.linalg import principal_components


class ClosedFormLearning(Optimiser):
    """A Newton step, which lands on the best W. columns: the outputs that `fit` covers."""

    def __init__(self, fit: FactorFit, layer: nn.Linear, columns: Tensor) -> None:
        self.fit, self.layer, self.columns = fit, layer, columns

    def step(self, visit: Visit | None = None) -> None:
        self.fit = self.fit.learned(population=True)
        self.layer.bias[self.columns] = self.fit.weights[:, 0]
        self.layer.weight[self.columns] = self.fit.weights[:, 1:]
        self.layer.zero_grad()

    def tensors(self) -> dict[str, Tensor]:
        return {}


@dataclass(frozen=True)
class ClosedFormInference(Sampler):
    """Goes straight to the posterior mean of every Z, and tells `learning` its covariance."""

    learning: ClosedFormLearning = field(kw_only=True)

    def run(self, latents: Tensor, steps: int) -> Tensor:
        self.learning.fit = self.learning.fit.inferred().standardised()
        return self.learning.fit.latents[self.rows]


def principal_factors(values: Tensor, seen: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """[dates, at most count], of unit variance: where Z starts."""
    anomalies = (values - values.sum(0) / (seen.sum(0) + 2)) * seen
    anomalies /= (seen.mean(1, keepdim=True) + 0.1).sqrt()
    count = min(count, int(seen.any(1).sum()) // 2)  # More would only copy the maps.
    basis = principal_components(anomalies.T.cpu(), count, rng)[1]
    return basis.T.to(values.device) * len(values) ** 0.5
