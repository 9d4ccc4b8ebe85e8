"""The measurements of one process's examples, from which minibatches are drawn."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor

from abpkit.core.tensors import chunks
from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack
from abpkit.runtime.devices import send
from abpkit.runtime.shard import Shard

_SUMMED = "sum:"  # Marks a fingerprint that does not depend on how the examples are shared out.


def _is_large(acquisition: Tensor) -> bool:
    return acquisition.dtype == torch.float32 and acquisition[0].numel() > 2**12


class Store:
    """Indexing it gives `Measurements`. counts: how many values of each example are observed.

    left: for a table, the values that are neither observed nor to be filled.
    """

    def __init__(
        self, parts: Iterable[Measurements], shard: Shard | None = None, left: Tensor | None = None
    ) -> None:
        self.left = left
        self.values = Stack()
        self.device = torch.device("cpu")
        self.masks: Stack | None = None
        acquired: list[Tensor] = []
        conditions: list[Tensor] = []
        cached = Stack()  # Coils' sensitivities are as large as the measurements.
        counts: list[float] = []  # Small tensors would pin the heap between the large parts.
        for part in parts:
            self.values.append(part.values)
            if part.mask is not None and self.masks is None:
                self.masks = Stack(self._all_seen(len(counts)))
            counts += part.counts.tolist()
            if (own := part.acquisition) is not None and _is_large(own):
                cached.append(own)
            elif own is not None:
                acquired.append(own.cpu())
            if part.condition is not None:
                conditions.append(part.condition.cpu())
            if self.masks is not None:
                for mask in self._all_seen(len(part)) if part.mask is None else [part.mask]:
                    self.masks.append(mask)
        self.acquired: Tensor | Stack | None = torch.cat(acquired) if acquired else cached or None
        self.conditions = torch.cat(conditions) if conditions else None
        self.counts = torch.tensor(counts)
        self.size = math.prod(self.values.row_shape)
        self.shard = shard or Shard.dealt(len(self))
        # All processes must take the same branches, though only some may have met a gap.
        if channels := self.shard.group.max(self.masks.row_shape[0] if self.masks else 0):
            self.masks = (self.masks or Stack(self._all_seen(len(self)))).widened(int(channels))

    def _all_seen(self, count: int) -> Iterator[Tensor]:
        shape = self.values.row_shape[1:]
        for rows in chunks(count, math.prod(shape)):
            yield torch.ones(rows.stop - rows.start, 1, *shape, dtype=torch.bool)

    @property
    def acquisition(self) -> Tensor | None:
        """The acquisitions of all the examples."""
        return None if self.acquired is None else self.acquired[:]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Tensor | slice) -> Measurements:
        placed = send(index, self.device) if isinstance(index, Tensor) else index
        values, mask = (
            None if stack is None else stack[placed if stack.is_placed else index]
            for stack in (self.values, self.masks)
        )
        assert values is not None
        acquisition = None
        if self.acquired is not None:
            acquisition = self.acquired[index if isinstance(self.acquired, Stack) else placed]
        condition = None if self.conditions is None else self.conditions[placed]
        return Measurements(values, mask, acquisition, condition)

    def on_host(self, index: Tensor | slice) -> Measurements:
        """Some examples on the CPU, wherever minibatches go."""
        return Measurements(
            self.values.on_host(index),
            None if self.masks is None else self.masks.on_host(index),
            None if self.acquired is None else self.acquired[index].cpu(),
            None if self.conditions is None else self.conditions[index].cpu(),
        )

    def to_fill(self, index: Tensor | slice) -> Tensor:
        """The gaps of some examples whose fills are wanted, on the CPU."""
        gaps = ~self.on_host(index).observed
        return gaps if self.left is None else gaps & ~self.left[index]

    def sample(self, index: Tensor | slice) -> "Store":
        """A store of only some of the examples."""
        left = None if self.left is None else self.left[index]
        return Store([self.on_host(index)], left=left).to(self.device)

    def band(self, rows: slice) -> Measurements:
        """The same rows of pixels from every example."""
        index = slice(None), slice(None), rows
        masks = None if self.masks is None else self.masks.on_host(index)
        return Measurements(self.values.on_host(index), masks).to(self.device)

    def parts(self) -> Iterator[Measurements]:
        return (self[rows] for rows in chunks(len(self), self.size))

    def to(self, device: torch.device) -> Self:
        """Give minibatches on this device from now on."""
        self.device = device
        for stack in filter(None, (self.values, self.masks)):
            stack.to(device)
        self.acquired = None if self.acquired is None else self.acquired.to(device)
        self.conditions = None if self.conditions is None else self.conditions.to(device)
        return self

    def mean_count(self) -> float:
        """How many values of an example are observed, over all processes."""
        return float(self.shard.group.sum(self.counts.double().sum())) / self.shard.total

    def fingerprint(self) -> str:
        """The sum of a hash of each example, with its place."""
        rows = iter(self.shard.rows.tolist())
        total = 0
        for part in map(self.on_host, chunks(len(self), self.size)):
            for place, (values, seen) in enumerate(zip(part.values, part.observed, strict=True)):
                digest = hashlib.sha256(next(rows).to_bytes(8))
                digest.update(values.contiguous().numpy().data)
                digest.update(np.packbits(seen.numpy()).data)
                for more in (part.acquisition, part.condition):
                    if more is not None:
                        digest.update(more[place].numpy().tobytes())
                total += int.from_bytes(digest.digest())
        return f"{_SUMMED}{sum(self.shard.group.all_gather(total)) % 2**128:032x}"

    def matches(self, fingerprint: str) -> bool:
        if fingerprint.startswith(_SUMMED):
            return fingerprint == self.fingerprint()
        digest = hashlib.blake2b(digest_size=16)  # As checkpoints of format 1 have it.
        for stack in filter(None, (self.values, self.masks)):
            for rows in chunks(len(self), self.size):
                digest.update(stack.on_host(rows).contiguous().numpy().data)
        return fingerprint == digest.hexdigest()

    @staticmethod
    def needs_one_process(fingerprint: str) -> bool:
        """Whether only a process that holds all the examples can check this fingerprint."""
        return not fingerprint.startswith(_SUMMED)
