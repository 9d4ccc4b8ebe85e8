"""Y = f + ε, where ε is real Gaussian noise that the result should be free of."""

import logging
import re
import warnings
from typing import Any

import torch
from torch import Tensor

from abpkit.plugin import (
    AbpError,
    AbpWarning,
    GaussianLikelihood,
    Layout,
    Likelihood,
    Measurements,
    hookimpl,
)

_MEDIAN_OF_A_NORMAL = 0.6745  # Of its absolute value.

log = logging.getLogger("abpkit")


class Noisy(GaussianLikelihood):
    """Gaussian noise to remove: noisy estimates σ, noisy:0.1 gives it, noisy:simulate=0.1 adds it.

    σ is in DATA's own units. That of complex measurements is for each of their two parts.
    """

    denoises = True
    noise: Tensor  # σ, or 0 while it is not known.

    def __init__(self, arguments: str = "") -> None:
        match = re.fullmatch(r"(simulate=)?([0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?)", arguments)
        if arguments and not match:
            raise AbpError("this is malformed. Write noisy, noisy:0.1 or noisy:simulate=0.1.")
        self.given = float(match[2]) if match else None
        super().__init__(sigma=self.given, simulates=bool(match and match[1]))

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        super().prepare(layout, rng)
        self.register_buffer("noise", torch.tensor(self.given or 0.0))

    @property
    def preparation(self) -> dict[str, Any]:
        return {"instrument": "camera"} if self.given is None else {}

    def variance(self, mean: Tensor) -> Tensor | None:
        return self.noise.square().expand_as(mean) if self.noise else None

    def estimate(self, measurements: Measurements) -> None:
        """From second differences along both axes, which leave little of a picture but noise."""
        values = measurements.values.where(measurements.observed, torch.nan)
        if self.simulates or values.ndim != 4:
            return
        rough = values.diff(2, 2).diff(2, 3).abs() / 6
        if not (rough > 0).any():  # Zeros are where the data is clipped or blank.
            raise AbpError("its noise cannot be measured. Give it, as in noisy:0.1.")
        found = float(rough[rough > 0].median()) / _MEDIAN_OF_A_NORMAL
        given = self.given
        if given is None:
            log.info(f"The noise has a standard deviation of about {found:.3g}.")
        elif given < 1 and 1 / 3 < 255 * given / found < 3:
            log.info(f"DATA is in 8-bit shades, so its σ is taken to be {given:g} × 255.")
            given *= 255
        elif not 1 / 5 < given / found < 5:
            message = f"--obs noisy:{given:g}: in DATA's own units, σ looks like {found:.3g}."
            warnings.warn(message, AbpWarning, stacklevel=1)
        self.noise.fill_(given or found)
        self.sigma = torch.full_like(self.sigma, given or found)


@hookimpl
def abp_observations() -> dict[str, type[Likelihood]]:
    return {"noisy": Noisy}
