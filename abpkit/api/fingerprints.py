"""Tell whether DATA is what a run began with, on any processor."""

import hashlib
import warnings
from pathlib import Path

from abpkit.api.dataset import Dataset
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.methods.run import Record
from abpkit.runtime.errors import AbpWarning

SAMPLED_BYTES = 2**15
MOST_SOURCES = 100_000
_OF_ORIGINALS = ":originals"


def _is_computed(dataset: Dataset) -> bool:
    """Whether the measurements are simulated by arithmetic, which processors round differently."""
    observation = dataset.observation
    return observation.simulates and (
        observation.likelihood.simulates or not observation.sensor.direct
    )


def fingerprint_of(dataset: Dataset, store: Store) -> str:
    """The fingerprint of the measurements or, if those are computed, of the originals."""
    if not _is_computed(dataset):
        return store.fingerprint()
    originals = map(Measurements.without, dataset.signals.values.parts())
    return Store(originals, store.shard).fingerprint() + _OF_ORIGINALS


def is_the_same_data(record: Record, dataset: Dataset, store: Store) -> bool:
    """Whether a record is of this data. Where that cannot be told, it says so and trusts it."""
    if record.fingerprint.endswith(_OF_ORIGINALS):
        return record.fingerprint == fingerprint_of(dataset, store)
    if store.matches(record.fingerprint):
        return True
    names = [name for own in store.shard.group.all_gather(dataset.signals.names) for name in own]
    if not _is_computed(dataset) or sorted(names) != sorted(record.names):
        return False
    warnings.warn(
        "--resume: the simulated measurements are not bit for bit those that this run of an "
        "earlier release began with. Another processor does that. If DATA has changed, start anew.",
        AbpWarning,
        stacklevel=1,
    )
    return True


def _digest(file: Path) -> str:
    """A digest of a file's length and of its two ends, which is quick however large it is."""
    size = file.stat().st_size
    with file.open("rb") as opened:
        start = opened.read(SAMPLED_BYTES)
        opened.seek(max(size - SAMPLED_BYTES, 0))
        return hashlib.sha256(size.to_bytes(8) + start + opened.read()).hexdigest()[:12]


def sources_of(dataset: Dataset) -> list[str]:
    """The digests of DATA's files, over all the processes, unless there are too many."""
    files = dataset.signals.files
    own = [_digest(x) for x in files if x.is_file()] if len(files) <= MOST_SOURCES else []
    return sorted({x for each in dataset.signals.shard.group.all_gather(own) for x in each})


def is_a_source(record: Record, file: Path) -> bool:
    return file.is_file() and _digest(file) in record.sources
