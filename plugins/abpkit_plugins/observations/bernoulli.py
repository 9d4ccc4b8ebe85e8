"""P(Y = 1) = sigmoid(f(Z))."""

import torch
from torch import Tensor

from abpkit import core
from abpkit.plugin import AbpError, Likelihood, Measurements, hookimpl
from abpkit_plugins.observations.categorical import Categorical


class Bernoulli(Categorical):
    """Binary data. A picture's shades are rounded to black or white."""

    def __init__(self, arguments: str = "") -> None:
        if arguments:
            raise AbpError("it takes no arguments. For more than two levels, use categorical.")
        super().__init__("2")
        self.logits = 1

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        likelihood = core.Bernoulli(kernels=self.kernels)
        return likelihood.energy_and_gradient(prediction, measurements.values, measurements.mask)

    def probabilities(self, prediction: Tensor) -> Tensor:
        return torch.stack([(-prediction).sigmoid(), prediction.sigmoid()], -1)


@hookimpl
def abp_observations() -> dict[str, type[Likelihood]]:
    return {"bernoulli": Bernoulli}
