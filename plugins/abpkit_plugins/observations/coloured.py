"""Y = f(Z) + ε, where ε at nearby positions is alike."""

import re

import torch
from torch import Tensor

from abpkit.plugin import (
    AbpError,
    GaussianLikelihood,
    Layout,
    Likelihood,
    Measurements,
    conjugate_gradient,
    hookimpl,
)

WHITE_SHARE = 0.2  # Of the variance. It keeps the covariance well conditioned.
ITERATIONS = 25


class Coloured(GaussianLikelihood):
    """Gaussian noise that is correlated over some pixels or samples: coloured:2.

    Its covariance is σ² (0.2 I + 0.8 K), where K falls by 1/e over that length along each axis.
    """

    spectrum: Tensor

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        if not (re.fullmatch(r"[0-9]*\.?[0-9]+", arguments) and 0 < float(arguments) <= 100):
            raise AbpError("it needs a length above 0 and up to 100. Write coloured:2.")
        self.length = float(arguments)

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if len(layout.shape) == 1:
            raise AbpError(f"the columns of --model {layout.model} have no neighbours. Use full.")
        super().prepare(layout, rng)
        # On a ring of twice the size, the FFT applies K exactly, with no wrapping around.
        self.ring = [2 * side for side in layout.shape[1:]]
        kernel = torch.ones(())
        for length in self.ring:
            distance = torch.minimum(torch.arange(length), length - torch.arange(length))
            kernel = kernel[..., None] * (-distance / self.length).exp()
        spectrum = WHITE_SHARE + (1 - WHITE_SHARE) * torch.fft.rfftn(kernel).real.clamp(min=0)
        self.register_buffer("spectrum", spectrum, persistent=False)

    def _filter(self, signals: Tensor, gain: Tensor, size: torch.Size) -> Tensor:
        filtered: Tensor = torch.fft.irfftn(torch.fft.rfftn(signals, self.ring) * gain, self.ring)
        return filtered[tuple(map(slice, (*signals.shape[:2], *size)))]

    def _sigma(self, like: Tensor) -> Tensor:
        return self.sigma.view(-1, *[1] * (like.ndim - 2))

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        seen = measurements.observed
        sigma = self._sigma(prediction)
        size = prediction.shape[2:]
        residual = ((prediction.detach() - measurements.values) / sigma).where(seen, 0)
        whitened = conjugate_gradient(
            lambda guess: seen * self._filter(guess, self.spectrum, size),
            residual,
            ITERATIONS,
            lambda error: seen * self._filter(error, 1 / self.spectrum, size),
        )
        return 0.5 * (residual * whitened).flatten(1).sum(1), whitened / sigma

    def sample(self, prediction: Tensor, rng: torch.Generator) -> Tensor:
        white = torch.randn(*prediction.shape[:2], *self.ring, generator=rng).to(prediction.device)
        noise = self._filter(white, self.spectrum.sqrt(), prediction.shape[2:])
        return prediction + self._sigma(prediction) * noise


@hookimpl
def abp_observations() -> dict[str, type[Likelihood]]:
    return {"coloured": Coloured}
