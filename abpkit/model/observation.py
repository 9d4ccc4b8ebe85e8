"""The observation model p(Y | f): a sensor says what is measured, a likelihood how noisily."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.model.likelihood import Likelihood
from abpkit.model.sensor import Sensor
from abpkit.runtime.devices import Runtime


class Observation(nn.Module):
    """A sensor and a likelihood. spec: how messages name them. given: what they were made from.

    Past this class, all measurements are real: a complex one is a last axis of two.
    """

    def __init__(
        self, sensor: Sensor, likelihood: Likelihood, spec: str, given: Sequence[Any] = ()
    ) -> None:
        super().__init__()
        self.sensor = sensor
        self.likelihood = likelihood
        self.spec = spec
        self.given = given

    @property
    def simulates(self) -> bool:
        """Whether DATA is the clean signals."""
        clean = self.likelihood.simulates and not self.sensor.reads_measurements
        return self.sensor.simulates or clean

    @property
    def scans(self) -> bool:
        """Whether pictures observed so are best recovered at their own size."""
        return self.sensor.scans or (self.likelihood.denoises and self.sensor.direct)

    def place(self, runtime: Runtime) -> None:
        self.to(runtime.device)
        self.sensor.kernels = self.likelihood.kernels = runtime.kernels

    def start_noise(self, sigma: float, unit: Tensor) -> None:
        """Give the noise its first size, from the unit of each of the signal's channels."""
        unit = unit if self.sensor.direct else unit.mean() * self.sensor.measurement_gain
        self.likelihood._start_noise(sigma, unit)

    def sense(self, signals: Tensor, like: Measurements) -> Tensor:
        """The noiseless measurements of signals, each acquired as its example in `like` was."""
        return _real(self.sensor(signals, *_arguments(like.acquisition)))

    def quantise(self, signals: Tensor) -> Tensor:
        """The nearest values that the signal can take. A clean one has none of Y's steps."""
        return signals if self.likelihood.simulates else self.likelihood.quantise(signals)

    def measure(
        self, data: Tensor, rng: torch.Generator, acquisition: Tensor | None = None
    ) -> Measurements:
        """Measure a batch of DATA, without adding noise."""
        measured = self.sensor.measure(self.quantise(data), rng, *_arguments(acquisition))
        mask = measured.mask
        if mask is not None and measured.values.is_complex():
            mask = mask[..., None].expand(*mask.shape, 2)
        return Measurements(_real(measured.values), mask, acquisition)

    def with_noise(self, clean: Measurements, rngs: Sequence[torch.Generator]) -> Measurements:
        """Each example has a stream of its own, as a likelihood may draw any amount from it."""
        pairs = zip(clean.values.split(1), rngs, strict=True)
        noisy = torch.cat([self.likelihood.sample(values, rng) for values, rng in pairs])
        return replace(clean, values=noisy.where(clean.observed, 0))


def _arguments(acquisition: Tensor | None) -> tuple[Tensor, ...]:
    return () if acquisition is None else (acquisition,)


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
