"""DATA to signals, and signals to measurements."""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from abpkit.api.conditions import GivenConditions
from abpkit.api.encoding import announce, conditioning_of, encoded
from abpkit.api.inputs import Inputs
from abpkit.core.tensors import chunks
from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack
from abpkit.data.store import Store
from abpkit.media.arrays import checked
from abpkit.media.base import Gaps, Medium, Prepared, Readings, Request, Signals
from abpkit.media.sources import describe
from abpkit.media.tensors import to_tensor
from abpkit.model.conditioning import Conditioning
from abpkit.model.contracts import verify_sensor
from abpkit.model.observation import Observation
from abpkit.model.registry import is_spec
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.seeds import derive_seed, stream
from abpkit.runtime.shard import Shard

MEASURED_AT_ONCE = 256  # It sets the order of random draws: a change would alter simulated masks.
CHECKED_VALUES = 2**24
log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Dataset:
    """DATA as read, for an observation model, with the seed of whatever that simulates.

    readings: if DATA holds only measurements. `signals` is then blank.
    is_complex: the readings' last axis is their real and imaginary part.
    conditions: the known factors of this process's examples, which the `conditioning` describes.
    """

    signals: Signals
    observation: Observation
    seed: tuple[int, str]
    given_acquisition: Tensor | Stack | None = None
    readings: Stack | None = None
    is_complex: bool = False
    conditioning: Conditioning | None = None
    conditions: Tensor | None = None

    def acquisition(self, rows: Tensor) -> Tensor | None:
        """The acquisitions of some examples, by their places in all of DATA."""
        if self.given_acquisition is not None:
            return self.given_acquisition[rows]
        seed = derive_seed(*self.seed, "acquisition")
        found = []
        for row in rows.tolist():
            try:
                found.append(self.observation.sensor.acquire(row, stream(seed, row)))
            except IndexError as error:
                raise AbpError(
                    f"it has no acquisition for example {row}. Give one each."
                ) from error
            if found[0] is None:
                return None
        return torch.stack([torch.as_tensor(one) for one in found])

    def measure(self) -> Store:
        """All that the trainer may see."""
        observation = self.observation
        shape = self.signals.values.row_shape
        data = self.signals.values if self.readings is None else self.readings
        device = next(observation.buffers(), torch.empty(0)).device
        with blaming(f"--obs {observation.spec}"):
            observation.cpu()
            try:
                for part in data.parts(max(1, CHECKED_VALUES // math.prod(data.row_shape))):
                    if not observation.likelihood.simulates:
                        observation.likelihood.check(part)
                store = Store(self._measured(data), self.signals.shard, self.signals.left)
                varies = store.acquired is not None and not observation.sensor.direct
                if varies or not is_spec(observation.given):
                    signals = torch.rand(3, *shape, generator=stream(0, "verify"))
                    verify_sensor(observation, signals, store[torch.arange(3) % len(store)])
            finally:
                observation.to(device)
            if not store.mean_count():
                raise AbpError("it leaves nothing observed. A mask is black where values are kept.")
        self._say_what_is_missing(store)
        return store

    def _measured(self, data: Stack) -> Iterator[Measurements]:
        observation = self.observation
        shard = self.signals.shard
        rng = stream(*self.seed)
        # Blanks take the random draws of others' examples, so that any group damages them alike.
        everyone = torch.arange(shard.total) if observation.sensor.simulates else shard.rows
        fitting = max(1, CHECKED_VALUES // math.prod(data.row_shape))
        size = MEASURED_AT_ONCE if observation.sensor.simulates else min(MEASURED_AT_ONCE, fitting)
        for rows in everyone.split(size):
            ends = torch.stack([rows[0], rows[-1] + 1])
            low, high = torch.searchsorted(shard.rows, ends).tolist()
            part = torch.zeros(len(rows), *data.row_shape)
            own = shard.rows[low:high]
            places = torch.searchsorted(rows, own)
            part[places] = data[low:high]
            part = torch.view_as_complex(part) if self.is_complex else part
            measured = observation.measure(part, rng, self.acquisition(rows))[places]
            if len(own) and observation.likelihood.simulates:
                rngs = [stream(*self.seed, "noise", row) for row in own.tolist()]
                measured = observation.with_noise(measured, rngs)
            if (dates := self.signals.dates) is not None:
                measured = replace(measured, acquisition=dates[own])
            if self.conditions is not None:
                measured = replace(measured, condition=self.conditions[low:high])
            if len(own):
                yield measured

    def _say_what_is_missing(self, store: Store) -> None:
        group = store.shard.group
        at_size = 1 - store.mean_count() / store.size
        given = sum(group.all_gather(self.signals.missing)) / group.size
        if not given and (self.signals.n_gaps is None or self.observation.simulates):
            given = at_size
        at_size = at_size if self.signals.n_gaps is None else given  # Land is not missing.
        resized = f", and {at_size:.1%} at the model's size" * (abs(given - at_size) > 0.01)
        if given > 0:
            log.info(f"{given:.1%} of the values are missing{resized}.")

    def originals(self, rows: slice | Tensor) -> Tensor:
        """Some clean signals. There are any only if their damage is simulated."""
        return self.observation.quantise(self.signals.values[rows])


def read_dataset(
    inputs: Inputs,
    medium: Medium,
    request: Request,
    observation: Observation,
    seed: tuple[int, str],
) -> Dataset:
    """Read DATA as the medium and the sensor need it."""
    source = inputs.source
    sensor = observation.sensor
    assert source is not None
    if sensor.reads_measurements:
        dataset = _read_measurements(inputs, medium, request, observation, seed)
    elif inputs.shape:
        raise AbpError(
            f"shape=: with --obs {observation.spec}, DATA holds the signals themselves. "
            "Leave it out, or set reads_measurements on the sensor."
        )
    else:
        source = checked(source, "DATA") if isinstance(source, np.ndarray) else source
        gaps = Gaps(
            sensor.find_gaps,
            sensor.finds_gaps,
            () if sensor.from_checkpoint else sensor.paths,
            observation.simulates,
            sensor.reads_alpha,
        )
        request = replace(request, gaps=gaps, preparation=observation.likelihood.preparation)
        dataset = Dataset(medium.read(source, request), observation, seed)
    given = inputs.acquisition
    count = dataset.signals.shard.total
    if given is not None and sensor.direct:
        raise AbpError(f"acquisition=: --obs {observation.spec} has no use for it. Leave it out.")
    if given is not None and len(given) != count:
        raise AbpError(
            f"acquisition=: it has {len(given)} rows for {count} examples. Give one each."
        )
    return dataset if given is None else replace(dataset, given_acquisition=given)


def with_conditions(
    dataset: Dataset, given: GivenConditions | None, trained: Conditioning | None = None
) -> Dataset:
    """The data with its known factors, as a `trained` model takes them, or else as they suggest."""
    shard = dataset.signals.shard
    if given is None and trained is None:
        return dataset
    if given is None and trained and not trained.labels:
        raise AbpError(f"--condition: the model takes {trained.width} known numbers. Give them.")
    pieces = shard.group.all_gather(
        list(zip(shard.rows.tolist(), dataset.signals.names, strict=True))
    )
    names = [name for _, name in sorted(itertools.chain(*pieces))]
    ordered = given.in_order(names) if given else GivenConditions(np.full(len(names), None))
    conditioning = trained or conditioning_of(ordered)
    rows = encoded(ordered, conditioning)
    announce(conditioning, rows)
    return replace(dataset, conditioning=conditioning, conditions=rows[shard.rows])


def _of_prepared(
    found: Readings,
    prepared: Prepared,
    medium: Medium,
    request: Request,
    observation: Observation,
    seed: tuple[int, str],
) -> Dataset:
    shard = Shard.dealt(len(prepared.values), request.group)
    signals = medium.stand_in(prepared.shape, shard, replace(request, schema=prepared.schema))
    signals.stand_for(found)
    return Dataset(
        signals, observation, seed, prepared.acquisition, prepared.values, prepared.is_complex
    )


def _read_measurements(
    inputs: Inputs,
    medium: Medium,
    request: Request,
    observation: Observation,
    seed: tuple[int, str],
) -> Dataset:
    assert inputs.source is not None
    request = replace(request, preparation=observation.sensor.preparation)
    found = medium.read_measurements(inputs.source, request)
    if found.prepared:
        return _of_prepared(found, found.prepared, medium, request, observation, seed)
    array = found.array
    group = request.group
    where = describe(inputs.source)
    shard = Shard.dealt(len(array), group)
    with blaming(f"--obs {observation.spec}"):
        told = observation.sensor.inspect(array)
        if told and request.shape and (told[1:] != request.shape[1:] or told[0] > request.shape[0]):
            raise AbpError(
                f"DATA is of signals of {list(told)}, and the model's are {list(request.shape)}. "
                "Train a model on it."
            )
        shape = request.shape or inputs.shape or told
        shape = shape or observation.sensor.signal_shape(
            medium.axes, vars(request.options).get("size")
        )
        if len(shape) != medium.axes + 1:
            raise AbpError(
                f"shape={shape} is not a {medium.noun}'s. Give channels, then each side."
            )
        signals = medium.stand_in(shape, shard, request)
    signals.stand_for(found)
    array, is_complex = array[group.rank :: group.size], array.dtype.kind == "c"

    def rows_of(part: slice) -> Tensor:
        if not is_complex:
            return to_tensor(array[part], where)
        return torch.stack([to_tensor(x, where) for x in (array[part].real, array[part].imag)], -1)

    readings = Stack(map(rows_of, chunks(len(array), array[0].size)))
    return Dataset(signals, observation, seed, None, readings, is_complex)
