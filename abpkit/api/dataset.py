"""DATA to signals, and signals to measurements."""

import logging
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack, chunks
from abpkit.data.store import Store
from abpkit.media import MEDIA
from abpkit.media.arrays import Array, as_array, checked, is_array, to_tensor
from abpkit.media.base import Request, Signals, Source, describe
from abpkit.media.folders import find_file
from abpkit.media.tables.files import read_table
from abpkit.model.observation import Observation
from abpkit.model.registry import blaming
from abpkit.runtime.errors import AbpError
from abpkit.runtime.shard import Share

Data = str | os.PathLike[str] | Array | Tensor
MEASURED_AT_ONCE = 256  # It sets the order of random draws: a change would alter simulated masks.
CHECKED_VALUES = 2**24
log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Dataset:
    """DATA as read. If it holds only measurements, those are `readings` and `signals` is blank."""

    signals: Signals
    readings: Stack | None = None

    def measure(self, observation: Observation, rng: torch.Generator) -> Store:
        """All that the trainer may see."""
        with blaming("obs", observation.spec):
            data = self.signals.values if self.readings is None else self.readings
            device = next(observation.buffers(), torch.empty(0)).device
            observation.cpu()
            for part in data.parts(max(1, CHECKED_VALUES // math.prod(data.row_shape))):
                observation.likelihood.check(part)
            share = self.signals.share or Share.dealt(len(data))
            store = Store(_measured(data, share, observation, rng), share)
            observation.to(device)
            if not store.mean_count():
                raise AbpError("it leaves nothing observed. Check that white means missing.")
        self._say_what_is_missing(store)
        return store

    def _say_what_is_missing(self, store: Store) -> None:
        team, at_size = store.share.team, 1 - store.mean_count() / store.size
        given = sum(team.gather(self.signals.missing)) / team.size or at_size
        resized = f", and {at_size:.1%} at the model's size" * (abs(given - at_size) > 0.01)
        if given > 0:
            log.info(f"{given:.1%} of the values are missing{resized}.")

    def originals(self, observation: Observation, rows: slice) -> Tensor:
        """Some clean signals. There are any only if the sensor simulates their damage."""
        return observation.likelihood.quantise(self.signals.values[rows])


def _measured(
    data: Stack, share: Share, observation: Observation, rng: torch.Generator
) -> Iterator[Measurements]:
    if share.team.size == 1 or not observation.sensor.simulates:
        yield from (observation.measure(part, rng) for part in data.parts(MEASURED_AT_ONCE))
        return
    # Blanks take the random draws of the others' examples, so that any team damages them alike.
    for rows in torch.arange(share.total).split(MEASURED_AT_ONCE):
        low, high = torch.searchsorted(share.rows, torch.stack([rows[0], rows[-1] + 1])).tolist()
        part, places = torch.zeros(len(rows), *data.row_shape), share.rows[low:high] - rows[0]
        part[places] = data[low:high]
        measured = observation.measure(part, rng)
        if high > low:
            yield measured[places]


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
    share = Share.dealt(len(array), request.team)
    signals, array = (
        medium.stand_in(shape, share, request),
        array[share.team.rank :: share.team.size],
    )
    parts = chunks(len(array), array[0].size)
    signals.files = [source] if isinstance(source, Path) else []
    return Dataset(signals, Stack(to_tensor(array[rows], describe(source)) for rows in parts))
