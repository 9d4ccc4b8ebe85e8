"""DATA to signals, and signals to measurements."""

import hashlib
import logging
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.errors import AbpError
from abpkit.measurements import Measurements
from abpkit.media import MEDIA
from abpkit.media.arrays import Array, as_array, checked, is_array, to_tensor
from abpkit.media.base import Request, Signals, Source, describe, numbered
from abpkit.media.folders import find_file
from abpkit.media.table_files import read_table
from abpkit.observation import Observation
from abpkit.registry import blaming

Data = str | os.PathLike[str] | Array | Tensor
log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Dataset:
    """DATA as read. If it holds only measurements, those are `readings` and `signals` is blank."""

    signals: Signals
    readings: Tensor | None = None

    def measure(self, observation: Observation, rng: torch.Generator) -> Measurements:
        """All that the trainer may see."""
        with blaming("obs", observation.spec):
            data = self.signals.values if self.readings is None else self.readings
            device = next(observation.buffers(), data).device
            measurements = observation.cpu().measure(data, rng)
            observation.to(device)
            if measurements.mask is not None:
                missing = 1 - float(measurements.counts.mean()) / measurements.values[0].numel()
                if not measurements.mask.any():
                    raise AbpError("it leaves nothing observed. Check that white means missing.")
                log.info(f"{missing:.1%} of the values are missing.")
        return measurements

    def originals(self, observation: Observation) -> Tensor | None:
        """The clean signals, where their damage is simulated."""
        if observation.sensor.simulates:
            return observation.likelihood.quantise(self.signals.values)
        return None


def to_source(data: Data) -> Source:
    if isinstance(data, str | os.PathLike):
        return Path(data)
    array = data.detach().cpu().numpy() if isinstance(data, Tensor) else np.asarray(data)
    return checked(array, "DATA")


def read_dataset(source: Source, request: Request, spec: str) -> Dataset:
    """Read DATA as the model and the sensor need it."""
    medium, sensor = MEDIA[request.settings.model], request.sensor
    if not sensor.reads_measurements:
        return Dataset(medium.read(source, request))
    if isinstance(source, Path) and not is_array(source):
        array = read_table(find_file(source, "tables")).numbers()
    else:
        array = np.atleast_2d(as_array(source))
    with blaming("obs", spec):
        shape = request.shape or sensor.signal_shape(medium.axes, request.settings.size)
    signals = medium.stand_in(shape, numbered(len(array)), request)
    signals.files = [source] if isinstance(source, Path) else []
    return Dataset(signals, to_tensor(array, describe(source)))


def fingerprint(measurements: Measurements) -> str:
    digest = hashlib.blake2b(digest_size=16)
    for tensor in (measurements.values, measurements.mask):
        if tensor is not None:
            digest.update(tensor.contiguous().numpy().data)
    return digest.hexdigest()
