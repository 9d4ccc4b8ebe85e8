"""A plain differentiable function as a sensor."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from abpkit.core.tensors import per_channel
from abpkit.data.measurements import Measurements
from abpkit.media.pixels import Span
from abpkit.model.component import Layout
from abpkit.model.sensor import Sensor
from abpkit.runtime.errors import AbpError

_NUDGE = 0.01


class FunctionSensor(Sensor):
    """DATA holds what the function gives, real or complex, in any shape and on any scale.

    span: the values that the function takes for 0 and for 1.
    """

    reads_measurements = True
    span = Span()
    gain: Tensor

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.functions = (function,)  # In a tuple, a module is neither moved nor saved.
        self._homes: dict[torch.device, tuple[torch.device, torch.dtype]] = {}

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        self.probe = torch.rand(1, *layout.shape, generator=rng)
        self.nudge = _NUDGE * torch.randn(self.probe.shape, generator=rng)
        self.register_buffer("gain", torch.zeros(()))

    @property
    def measurement_gain(self) -> Tensor:
        return self.gain

    def adopt(self, span: Span) -> None:
        """Take signals on [0, 1] to stand for this span, after the gain was found without it."""
        self.span = span
        self.gain = self.gain * float(span.width.mean())

    def signal_shape(self, axes: int, size: tuple[int, int] | None) -> tuple[int, ...]:
        raise AbpError(
            "DATA is its readings, so give the signals' shape, such as shape=(1, 32, 32)."
        )

    def forward(self, signals: Tensor, *acquisition: Tensor) -> Tensor:
        return _flat(self._call(signals, acquisition))

    def measure(self, data: Tensor, rng: torch.Generator, *acquisition: Tensor) -> Measurements:
        first = tuple(part[:1] for part in acquisition)
        expected = self._call(self.probe, first)
        if (wanted := _form(expected)) != _form(data):
            raise AbpError(
                f"it gives {wanted} for each example, but DATA has {_form(data)}. "
                "Give its readings as [examples, ...]."
            )
        if not self.gain:
            change = _flat(self._call(self.probe + self.nudge, first) - expected)
            gain = change[change != 0].square().mean().sqrt() / _NUDGE
            self.gain = gain.where(gain.isfinite(), 1).cpu()
        return Measurements.without(_flat(data.where(~data.isnan(), data * torch.nan)))

    def _call(self, signals: Tensor, acquisition: tuple[Tensor, ...]) -> Tensor:
        """What the function holds may lie on another device, or be in double precision."""
        if (home := self._homes.get(signals.device)) is not None:
            return self._call_at(signals, acquisition, *home)
        devices = [signals.device, torch.device("cpu")]
        devices += [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
        errors = []
        for home in itertools.product(devices, (torch.float32, torch.float64, torch.complex64)):
            try:
                readings = self._call_at(signals, acquisition, *home)
            except (RuntimeError, TypeError) as error:
                errors.append(error)
                continue
            self._homes[signals.device] = home
            return readings
        raise errors[0]

    def _call_at(
        self,
        signals: Tensor,
        acquisition: tuple[Tensor, ...],
        device: torch.device,
        dtype: torch.dtype,
    ) -> Tensor:
        inputs = signals
        if self.span != Span():
            black, width = (signals.new_tensor(x) for x in (self.span.black, self.span.width))
            inputs = per_channel(black, signals) + per_channel(width, signals) * signals
        others = (part.to(device) for part in acquisition)
        readings = self.functions[0](inputs.to(device, dtype).contiguous(), *others)
        if not isinstance(readings, Tensor):
            raise AbpError(f"it gives a {type(readings).__name__}. Write it with torch's tensors.")
        return readings.to(
            signals.device, torch.complex64 if readings.is_complex() else torch.float
        )


def _flat(readings: Tensor) -> Tensor:
    """The readings as [batch, 1, values], so that one σ serves for all."""
    real = torch.view_as_real(readings.resolve_conj()) if readings.is_complex() else readings
    return real.reshape(len(real), 1, -1)


def _form(readings: Tensor) -> str:
    sides = "×".join(str(side) for side in readings.shape[1:] if side > 1) or "1"
    return f"{sides} {'complex' if readings.is_complex() else 'real'} values"
