"""Find the range of pictures that are known only through a function's readings."""

import logging
from dataclasses import replace

import torch

from abpkit.data.store import Store
from abpkit.media.pixels import Span
from abpkit.methods.run import Record
from abpkit.model.observation import Observation
from abpkit.pictures.schema import PictureSchema
from abpkit.signals.kriging.decoding import Decoder
from abpkit.signals.processes import PictureProcess

EXAMPLES = 16
NUGGET = 0.01  # Enough that noise does not pass for contrast.
SLACK = 0.3  # A rough decode of pictures on [0, 1] strays less. It is also the margin of a range.
log = logging.getLogger("abpkit")


def span_from_readings(
    observation: Observation, store: Store, record: Record[PictureSchema]
) -> PictureSchema:
    """The record's schema, with the pictures' span unless they may lie on [0, 1].

    A recovery is clipped to its span.
    """
    shape = record.shape
    process = PictureProcess()
    known = store[:: -(-len(store) // EXAMPLES)]
    decode = Decoder(observation.sense, process.covariance, process.length, NUGGET)
    values = decode(known, torch.full((len(known), *shape), process.level)).flatten().sort().values
    ends = float(values[len(values) // 500]), float(values[-1 - len(values) // 500])
    low, high = store.shard.group.broadcast(ends)
    if not (low < -SLACK or high > 1 + SLACK) or not 0 < high - low < torch.inf:
        return record.schema
    low, high = low - SLACK * (high - low), high + SLACK * (high - low)
    log.info(
        f"The readings are of pictures beyond [0, 1]. They are learned on [{low:.3g}, {high:.3g}]."
    )
    return replace(record.schema, span=Span((low,), (high,)), any_span=True)
