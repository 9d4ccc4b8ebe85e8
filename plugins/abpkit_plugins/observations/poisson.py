"""Y ~ Poisson(f): photon counts."""

import re

import torch
from torch import Tensor

from abpkit import core
from abpkit.plugin import AbpError, Layout, Likelihood, Measurements, hookimpl


class Poisson(Likelihood):
    """Counts: poisson. If a value of 1 is 20 of them, poisson:20; to draw them, :simulate=20."""

    denoises = True

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        match = re.fullmatch(r"(simulate=)?([0-9]*\.?[0-9]+)", arguments)
        if arguments and not (match and float(match[2]) > 0):
            raise AbpError("this is malformed. Write poisson, poisson:20 or poisson:simulate=20.")
        self.peak, self.simulates = (float(match[2]), bool(match[1])) if match else (1.0, False)

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if layout.bounded and self.peak == 1:
            raise AbpError(f"--model {layout.model} scales pictures to [0, 1]. Use --model scan.")

    def check(self, data: Tensor) -> None:
        if (data < 0).any():
            raise AbpError("DATA has negative values, which are no counts. Use noisy.")
        counts = data * self.peak
        if (strays := data[(counts - counts.round()).abs() > 0.01 + 1e-6 * counts]).numel():
            raise AbpError(
                f"DATA holds {float(strays[0]):g}, which is no whole count. "
                "If a value of 1 is N counts, write poisson:N."
            )

    def energy(self, prediction: Tensor, measurements: Measurements) -> Tensor:
        return self.energy_and_gradient(prediction, measurements)[0]

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        likelihood = core.Poisson(peak=self.peak, kernels=self.kernels)
        return likelihood.energy_and_gradient(prediction, measurements.values, measurements.mask)

    def log_normaliser(self, measurements: Measurements) -> Tensor:
        terms = core.Poisson(peak=self.peak).log_normaliser(measurements.values)
        return (terms * measurements.observed).flatten(1).sum(1)

    def variance(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=0) / self.peak

    def sample(self, prediction: Tensor, rng: torch.Generator) -> Tensor:
        counts = torch.poisson(self.peak * prediction.cpu().clamp(min=0), rng)
        return counts.to(prediction.device) / self.peak


@hookimpl
def abp_observations() -> dict[str, type[Likelihood]]:
    return {"poisson": Poisson}
