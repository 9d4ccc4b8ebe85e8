"""The observation model p(Y | f): a sensor says what is measured, a likelihood how noisily."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Example, Measurements
from abpkit.data.stack import Stack
from abpkit.data.store import Store
from abpkit.model.component import Component, Layout, per_channel


class Sensor(Component):
    """What is measured of a signal. This base class sees every value as it is.

    simulates: DATA is clean, and `measure` damages it. Evaluation may then use the originals.
    reads_measurements: DATA holds measurements rather than signals; see `signal_shape`.
    paths: files or folders that the sensor reads itself. They are never taken for DATA.
    """

    simulates: bool = False
    reads_measurements: bool = False
    paths: Sequence[Path] = ()

    def forward(self, signals: Tensor) -> Tensor:
        """The noiseless measurements of [batch, channels, ...] signals. Must be differentiable.

        Keep them on about the scale of the signal's values, so that `--sigma` keeps its meaning.
        """
        return signals

    def measure(self, data: Tensor, rng: torch.Generator) -> Measurements:
        """Turn a batch of DATA, which is NaN where `find_gaps` said so, into measurements."""
        return Measurements.without(data if self.reads_measurements else self(data))

    def find_gaps(self, example: Example) -> Tensor | None:
        """Where a real input is missing: bool, shaped like its values or with one channel."""
        return None

    def signal_shape(self, axes: int, size: tuple[int, int] | None) -> tuple[int, ...]:
        """With `reads_measurements`: a signal's (channels, ...).

        axes: 2 for pictures, 0 for tables. size: the height and width of `--size`, if given.
        """
        raise NotImplementedError

    @property
    def direct(self) -> bool:
        """Whether the measurements are the signal's own values."""
        return type(self).forward is Sensor.forward

    @property
    def finds_gaps(self) -> bool:
        """Whether inputs may have real gaps."""
        return type(self).find_gaps is not Sensor.find_gaps


class Likelihood(Component):
    """-log p(Y | prediction). A subclass must supply `energy` and `sample`.

    logits: for discrete data, how many logits f gives for each value. The prediction is then
        [batch, logits · channels, ...]. At 0, f gives the signal itself.
    """

    logits: int = 0

    def energy(self, prediction: Tensor, measurements: Measurements) -> Tensor:
        """[batch]: -log p of each example's observed values, up to a constant."""
        raise NotImplementedError

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        """The energy, and its gradient in the prediction. Override it to fuse the two."""
        with torch.enable_grad():
            prediction = prediction.detach().requires_grad_()
            energy = self.energy(prediction, measurements)
            return energy.detach(), torch.autograd.grad(energy.sum(), prediction)[0]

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


class GaussianLikelihood(Likelihood):
    """‖Y - prediction‖² / 2σ² over the observed values, with one σ a channel.

    A positive `robustness` a makes the cost linear past σ/a (Charbonnier's loss).
    """

    sigma: Tensor
    least_sigma: Tensor
    robustness: float = 0.0
    LEARNING_RATE = 0.05  # Averages the variance over some 20 minibatches.

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        self.register_buffer("sigma", torch.ones(layout.shape[0]))
        self.register_buffer("least_sigma", torch.full((layout.shape[0],), 1e-3))

    def energy(self, prediction: Tensor, measurements: Measurements) -> Tensor:
        return self.energy_and_gradient(prediction, measurements)[0]

    def energy_and_gradient(
        self, prediction: Tensor, measurements: Measurements
    ) -> tuple[Tensor, Tensor]:
        return self.kernels.masked_residual(
            prediction.detach(), measurements.values, measurements.mask, self.sigma, self.robustness
        )

    def sample(self, prediction: Tensor, rng: torch.Generator) -> Tensor:
        noise = torch.randn(prediction.shape, generator=rng).to(prediction.device)
        return prediction + per_channel(self.sigma, prediction) * noise

    def fit(self, prediction: Tensor, measurements: Measurements) -> None:
        # For each channel, residual · gradient averages 1 at the likeliest σ, whatever the
        # noise's colour or tails. Scaling σ² by that mean is the EM update.
        gradient = self.energy_and_gradient(prediction, measurements)[1]
        others = [0, *range(2, prediction.ndim)]
        count = measurements.observed.sum(others)
        excess = ((prediction - measurements.values) * gradient).sum(others) - count
        growth = 1 + self.LEARNING_RATE * excess / count.clamp(min=1)
        self.sigma = torch.maximum(self.sigma * growth.sqrt(), self.least_sigma)


class Observation(nn.Module):
    """A sensor and a likelihood, as one `--obs` spec gives them."""

    def __init__(self, sensor: Sensor, likelihood: Likelihood, spec: str) -> None:
        super().__init__()
        self.sensor, self.likelihood, self.spec = sensor, likelihood, spec

    def measure(self, data: Tensor, rng: torch.Generator) -> Measurements:
        """Measure a batch of DATA."""
        return self.sensor.measure(self.likelihood.quantise(data), rng)

    def is_complete(self, store: Store) -> bool:
        """Whether the measurements are the whole signal, which leaves nothing to recover."""
        return self.sensor.direct and store.masks is None

    def kept(self, store: Store) -> Stack | None:
        """Which of the signal's values a result must keep, if it has gaps to fill."""
        if not self.sensor.direct or (store.masks is None and not self.sensor.finds_gaps):
            return None
        return Stack(part.observed if part.mask is None else part.mask for part in store.parts())
