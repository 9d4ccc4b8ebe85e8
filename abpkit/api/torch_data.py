"""A PyTorch `Dataset` or `DataLoader`, read once into an array on disk."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as loading

from abpkit.media.arrays import checked
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_example

MOST_EXAMPLES = 10**7
LABEL_KEYS = ("label", "labels", "target", "y")
MOST_CHANNELS = 4  # A tensor whose last axis is longer has its channels first.


@dataclass(frozen=True)
class Spilled:
    """The examples as one mapped array, and each one's label, or None if it has none."""

    array: Array
    labels: list[Any]


def is_torch_data(data: object) -> bool:
    return isinstance(data, loading.Dataset | loading.DataLoader)


def spill(data: Any, keeps_labels: bool) -> Spilled:
    """Read each example once. A random transform therefore gives one version, from a fixed seed."""
    folder = os.environ.get("ABP_CACHE") or tempfile.gettempdir()
    first = None
    labels = []
    with tempfile.TemporaryFile(dir=folder) as file, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for index, (example, label) in enumerate(_items(data)):
            values = _as_array(example, index)
            first = values if first is None else first
            _check_alike(values, first, index)
            try:
                file.write(values.tobytes())
                file.flush()
            except OSError as error:
                raise AbpError(
                    f"{folder}: cannot keep the data's cache here ({error.strerror}). "
                    "Set ABP_CACHE to a folder with more room."
                ) from error
            labels.append(_plain(label) if keeps_labels else None)
        if first is None:
            raise AbpError("DATA: it has no examples. Give a Dataset that has some.")
        return Spilled(np.memmap(file, first.dtype, "r", shape=(len(labels), *first.shape)), labels)


def _items(data: Any) -> Iterator[tuple[Any, Any]]:
    """Each example with its label, in the data set's own order wherever that can be had."""
    if isinstance(data, loading.DataLoader):
        return _of_a_loader(data)
    if isinstance(data, loading.IterableDataset):
        return map(_split, data)
    if not hasattr(data, "__len__"):
        raise AbpError("DATA: this Dataset has no length. Give it a __len__.")
    return (_split(data[index]) for index in range(len(data)))


def _of_a_loader(loader: Any) -> Iterator[tuple[Any, Any]]:
    takes_all = isinstance(loader.sampler, loading.SequentialSampler | loading.RandomSampler)
    if loader.batch_sampler is None:
        return map(_split, loader)
    if not (takes_all and loader.batch_size):
        return _unbatched(loader)
    if loader.collate_fn is loading.default_collate and not loader.num_workers:
        return _items(loader.dataset)
    # Shuffling would part the results from their examples, and `drop_last` would lose some.
    options = {"collate_fn": loader.collate_fn, "num_workers": loader.num_workers}
    return _unbatched(loading.DataLoader(loader.dataset, loader.batch_size, **options))


def _unbatched(loader: Any) -> Iterator[tuple[Any, Any]]:
    try:
        for examples, labels in map(_split, loader):
            yield from zip(
                examples, [None] * len(examples) if labels is None else labels, strict=True
            )
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1]
        raise AbpError(
            f"DATA: its DataLoader fails ({cause}). Give examples of one shape."
        ) from error


def _split(item: Any) -> tuple[Any, Any]:
    """An example and its label, from a tuple, a mapping or the example alone."""
    if isinstance(item, Mapping):
        label = next((item[key] for key in LABEL_KEYS if key in item), None)
        others = (value for key, value in item.items() if key not in LABEL_KEYS)
        return max(others, key=_size, default=None), label
    if isinstance(item, tuple | list) and item and not np.isscalar(item[0]):
        return item[0], item[1] if len(item) > 1 else None
    return item, None


def _size(value: Any) -> int:
    return value.numel() if isinstance(value, Tensor) else np.asarray(value).size


def _plain(label: Any) -> Any:
    return label.tolist() if isinstance(label, Tensor | np.ndarray | np.generic) else label


def _as_array(example: Any, index: int) -> Array:
    where = f"DATA, example {index:,}"
    if isinstance(example, Tensor):
        example = example.float() if example.dtype == torch.bfloat16 else example
        is_many_channels = example.ndim == 3 and min(example.shape[::2]) > MOST_CHANNELS
        example = (example.movedim(0, -1) if is_many_channels else example).numpy(force=True)
    try:
        values = np.atleast_1d(example)
    except ValueError as error:
        raise AbpError(f"{where}: it is no array. Give a tensor, an array or a picture.") from error
    check_example(values.shape, where)
    return checked(values, where)


def _check_alike(values: Array, first: Array, index: int) -> None:
    if index == MOST_EXAMPLES:
        raise AbpError(f"DATA: it has over {MOST_EXAMPLES:,} examples. Give a Subset of it.")
    if values.shape != first.shape:
        raise AbpError(
            f"DATA: example {index:,} is {list(values.shape)}, and the first is "
            f"{list(first.shape)}. Bring them to one shape, as with a Resize transform."
        )
    if values.dtype != first.dtype:
        raise AbpError(
            f"DATA: example {index:,} holds {values.dtype}, and the first {first.dtype}. "
            "Give them one type."
        )
