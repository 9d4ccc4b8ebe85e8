"""The likelihood: how noisy the measurements are."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from abpkit.core.likelihoods import Gaussian
from abpkit.core.tensors import per_channel, value_and_gradient
from abpkit.data.measurements import Measurements
from abpkit.model.component import Component, Layout
from abpkit.runtime.errors import AbpError


class Likelihood(Component):
    """-log p(Y | prediction). A subclass must supply `energy` and `sample`.

    logits: for discrete data, how many logits f gives for each value. The prediction is then
        [batch, logits · channels, ...]. At 0, f gives the signal itself.
    simulates: DATA is clean, and `sample` adds the noise. Evaluation may then use the originals.
    denoises: the noise is real, and a result is the signal under it. See `variance`.

    Examples:
        >>> class Laplace(Likelihood):
        ...     def energy(self, prediction, measurements):
        ...         errors = (prediction - measurements.values) * measurements.observed
        ...         return errors.abs().flatten(1).sum(1)
        >>> Laplace().energy_and_gradient(torch.tensor([[3.0]]), Measurements(torch.ones(1, 1)))
        (tensor([2.]), tensor([[1.]]))
    """

    logits: int = 0
    denoises: bool = False
    _outputs = 0  # All the channels of f, where `logits` does not tell them.
    simulates: bool = False

    def energy(self, prediction: Tensor, measurements: Measurements) -> Tensor:
        """The energy -log p of each example's observed values up to a constant, as [batch]."""
        raise NotImplementedError

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        """The energy and its gradient in the prediction. Override it to fuse the two."""
        return value_and_gradient(lambda mean: self.energy(mean, measurements), prediction)

    def log_normaliser(self, measurements: Measurements) -> Tensor | None:
        """The constant that `energy` leaves out, as [batch]. `evaluate --likelihood` needs it."""
        return None

    def sample(self, prediction: Tensor, rng: torch.Generator) -> Tensor:
        """Draw Y. `rng` is a CPU generator."""
        raise NotImplementedError

    def mean(self, prediction: Tensor) -> Tensor:
        """The expected Y."""
        return prediction

    def quantise(self, values: Tensor) -> Tensor:
        """The nearest values that Y can take."""
        return values

    def check(self, data: Tensor) -> None:
        """Raise `AbpError` if DATA, which may hold NaN, is not of this kind at all."""

    def fit(self, prediction: Tensor, measurements: Measurements) -> None:
        """Learn the noise from a minibatch. Called at each learning step under `--learn-sigma`."""

    def estimate(self, measurements: Measurements) -> None:
        """Find the noise in some directly observed examples before training, if it `denoises`."""

    def variance(self, mean: Tensor) -> Tensor | None:
        """The variance of measurements about these means, if it `denoises` and knows that."""
        return None

    @property
    def preparation(self) -> dict[str, Any]:
        """What `--model scan` does to each file. "instrument": "camera" makes its noise even."""
        return {}

    def _start_noise(self, sigma: float, unit: Tensor) -> None:
        """Take `--sigma`, which counts in so many units of each channel."""


class GaussianLikelihood(Likelihood):
    """‖Y - prediction‖² / 2σ² over the observed values, with one σ a channel.

    A positive `robustness` a makes the cost linear past σ/a (Charbonnier's loss).
    sigma: if it is known, in the measurements' own units. `--sigma` then has no say.

    Examples:
        >>> likelihood = GaussianLikelihood(sigma=2.0)
        >>> likelihood.prepare(Layout((1,)), torch.Generator())
        >>> likelihood.energy(torch.tensor([[4.0]]), Measurements(torch.zeros(1, 1)))
        tensor([2.])
    """

    sigma: Tensor
    least_sigma: Tensor
    robustness: float = 0.0
    LEARNING_RATE = 0.05  # Averages the variance over some 20 minibatches.

    _known_sigma: float | None = None

    def __init__(
        self, arguments: str = "", *, sigma: float | None = None, simulates: bool = False
    ) -> None:
        super().__init__(arguments)
        if (simulates or sigma is not None) and not 0 < (sigma or 0) < torch.inf:
            raise AbpError(f"sigma={sigma}: it is not a size of noise. Give a positive number.")
        self._known_sigma = sigma
        self.simulates = simulates or self.simulates

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        channels = layout.shape[:1]
        known = float(self._known_sigma or 0)
        self.register_buffer("sigma", torch.full(channels, known or 1.0))
        self.register_buffer("least_sigma", torch.full(channels, 1e-3))

    def _start_noise(self, sigma: float, unit: Tensor) -> None:
        if self._known_sigma is None:
            unit = unit.expand(self.sigma.shape)
            self.sigma = sigma * unit
            self.least_sigma = 0.01 * unit

    def energy(self, prediction: Tensor, measurements: Measurements) -> Tensor:
        return self.energy_and_gradient(prediction, measurements)[0]

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        noise = Gaussian(self.sigma, robustness=self.robustness, kernels=self.kernels)
        return noise.energy_and_gradient(prediction, measurements.values, measurements.mask)

    def log_normaliser(self, measurements: Measurements) -> Tensor | None:
        if type(self).energy_and_gradient is not GaussianLikelihood.energy_and_gradient:
            return None
        noise = Gaussian(self.sigma, robustness=self.robustness)
        return (noise.log_normaliser(measurements.values) * measurements.observed).flatten(1).sum(1)

    def sample(self, prediction: Tensor, rng: torch.Generator) -> Tensor:
        noise = torch.randn(prediction.shape, generator=rng).to(prediction.device)
        return prediction + per_channel(self.sigma, prediction) * noise

    def fit(self, prediction: Tensor, measurements: Measurements) -> None:
        if self._known_sigma is not None:
            return
        # For each channel, residual · gradient averages 1 at the likeliest σ, whatever the
        # noise's colour or tails. Scaling σ² by that mean is the EM update.
        gradient = self.energy_and_gradient(prediction, measurements)[1]
        others = [0, *range(2, prediction.ndim)]
        count = measurements.observed.sum(others)
        excess = ((prediction - measurements.values) * gradient).sum(others) - count
        growth = 1 + self.LEARNING_RATE * excess / count.clamp(min=1)
        self.sigma = torch.maximum(self.sigma * growth.sqrt(), self.least_sigma)


class DefaultLikelihood(GaussianLikelihood):
    """The noise of an `--obs` that names none. The kind's defaults set its tails."""

    def sharpened(self, factor: float) -> Self:
        """A copy with so much less σ."""
        sharper = copy.copy(self)
        sharper._buffers = {"sigma": self.sigma / factor}
        return sharper
