"""The sensor: what is measured of a signal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from abpkit.data.measurements import Example, Measurements
from abpkit.model.component import Component


class Sensor(Component):
    """What is measured of a signal. This base class sees every value as it is.

    simulates: DATA is clean, and `measure` damages it. Evaluation may then use the originals.
    reads_measurements: DATA holds measurements rather than signals; see `signal_shape`.
    paths: files or folders that the sensor reads itself. They are never taken for DATA.
    scans: it is a linear instrument for pictures, so `--model` is by default `scan`.

    A sensor that differs between examples defines `acquire`, or is given `acquisition=`. Its
    `forward` and `measure` then get one more argument: the batch's acquisitions, [batch, ...].

    Examples:
        >>> class RowSums(Sensor):
        ...     def forward(self, signals):
        ...         return signals.sum(3)
        >>> RowSums().measure(torch.ones(1, 1, 2, 3), torch.Generator()).values
        tensor([[[3., 3.]]])
    """

    simulates: bool = False
    reads_measurements: bool = False
    paths: Sequence[Path] = ()
    scans: bool = False

    def forward(self, signals: Tensor, *acquisition: Tensor) -> Tensor:
        """The noiseless measurements of [batch, channels, ...] signals. Must be differentiable.

        Keep them on about the scale of the signal's values, so that `--sigma` keeps its meaning.
        They may be complex.
        """
        return signals

    def acquire(self, index: int, rng: torch.Generator) -> Tensor | None:
        """How DATA's example number `index` is measured: its angles, or its sampling pattern."""
        return None

    def measure(self, data: Tensor, rng: torch.Generator, *acquisition: Tensor) -> Measurements:
        """Turn a batch of DATA, which is NaN where `find_gaps` said so, into measurements."""
        return Measurements.without(data if self.reads_measurements else self(data, *acquisition))

    def find_gaps(self, example: Example) -> Tensor | None:
        """Where a real input is missing: bool, shaped like its values or with one channel."""
        return None

    def inspect(self, readings: NDArray[Any]) -> tuple[int, ...] | None:
        """With `reads_measurements`: check DATA, [examples, ...], and give a signal's shape.

        It may be larger than memory, so look at a few examples. None leaves it to `signal_shape`.
        """
        return None

    def signal_shape(self, axes: int, size: tuple[int, int] | None) -> tuple[int, ...]:
        """With `reads_measurements`: a signal's (channels, ...).

        axes: 2 for pictures, 0 for tables. size: the height and width of `--size`, if given.
        """
        raise NotImplementedError

    @property
    def preparation(self) -> dict[str, Any]:
        """What `--model scan` is to do with a raw file. By default, nothing.

        With "instrument": "mri" it finds the coils, and with "ct" it takes logarithms and finds any
        "angles" and "axis" that are not given here. Those then come as the acquisition.
        """
        return {}

    @property
    def direct(self) -> bool:
        """Whether the measurements are the signal's own values."""
        return type(self).forward is Sensor.forward

    @property
    def finds_gaps(self) -> bool:
        """Whether inputs may have real gaps."""
        return type(self).find_gaps is not Sensor.find_gaps

    @property
    def reads_alpha(self) -> bool:
        """Whether `find_gaps` may go by transparency, which an array's last channel then is."""
        return self.finds_gaps

    @property
    def measurement_gain(self) -> float | Tensor:
        """How far a measurement moves for each unit that the signal does."""
        return 1.0
