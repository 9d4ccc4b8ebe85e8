"""P(Y = level k) = softmax(f(Z))ₖ."""

import torch
from torch import Tensor

from abpkit import core
from abpkit.plugin import AbpError, Layout, Likelihood, Measurements, hookimpl


class Categorical(Likelihood):
    """Multi-level data: categorical:8.

    A picture's shades are rounded to that many even levels. A table holds 0, 1, 2 and so on.
    """

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        if not (arguments.isdecimal() and 2 <= int(arguments) <= 256):
            raise AbpError("it needs a number of levels from 2 to 256. Write categorical:8.")
        self.levels = self.logits = int(arguments)

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if len(layout.shape) == 2:
            raise AbpError(f"--model {layout.model} is not discrete data. Use full or masked.")
        self.bounded = layout.bounded
        self.per_unit = self.levels - 1 if layout.bounded else 1

    def check(self, data: Tensor) -> None:
        if not self.bounded and (strays := data[(data - self.quantise(data)).abs() > 0]).numel():
            raise AbpError(
                f"the table holds {float(strays[0]):g}. "
                f"Code each cell as a whole number from 0 to {self.levels - 1}."
            )

    def quantise(self, values: Tensor) -> Tensor:
        return (values * self.per_unit).round().clamp(0, self.levels - 1) / self.per_unit

    def energy(self, prediction: Tensor, measurements: Measurements) -> Tensor:
        return self.energy_and_gradient(prediction, measurements)[0]

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        energy, gradient = core.Categorical(kernels=self.kernels).energy_and_gradient(
            prediction.unflatten(1, (self.levels, -1)),
            (measurements.values * self.per_unit).round(),
            measurements.mask,
        )
        return energy, gradient.flatten(1, 2)

    def log_normaliser(self, measurements: Measurements) -> Tensor:
        return measurements.values.new_zeros(len(measurements))

    def probabilities(self, prediction: Tensor) -> Tensor:
        """The probability of each level, as [batch, channels, ..., levels]."""
        return prediction.unflatten(1, (self.levels, -1)).softmax(1).movedim(1, -1)

    def mean(self, prediction: Tensor) -> Tensor:
        values = torch.arange(self.levels, device=prediction.device) / self.per_unit
        return self.probabilities(prediction) @ values

    def sample(self, prediction: Tensor, rng: torch.Generator) -> Tensor:
        below = self.probabilities(prediction).cumsum(-1)[..., :-1]
        draw = torch.rand(*below.shape[:-1], 1, generator=rng).to(prediction.device)
        return (below < draw).sum(-1) / self.per_unit


@hookimpl
def abp_observations() -> dict[str, type[Likelihood]]:
    return {"categorical": Categorical}
