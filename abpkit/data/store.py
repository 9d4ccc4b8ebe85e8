"""The measurements of one process's examples, from which minibatches are drawn."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack, chunks
from abpkit.runtime.shard import Share

_SUMMED = "sum:"  # Marks a fingerprint that does not depend on how the examples are shared out.


class Store:
    """Indexing it gives `Measurements`. counts: how many values of each example are observed."""

    def __init__(self, parts: Iterable[Measurements], share: Share | None = None) -> None:
        self.values, self.device = Stack(), torch.device("cpu")
        self.masks: Stack | None = None
        counts: list[float] = []  # Small tensors would pin the heap between the large parts.
        for part in parts:
            self.values.append(part.values)
            if part.mask is not None and self.masks is None:
                self.masks = Stack(self._all_seen(len(counts)))
            counts += part.counts.tolist()
            if self.masks is not None:
                for mask in self._all_seen(len(part)) if part.mask is None else [part.mask]:
                    self.masks.append(mask)
        self.counts, self.size = torch.tensor(counts), math.prod(self.values.row_shape)
        self.share = share or Share.dealt(len(self))
        # All processes must take the same branches, though only some may have met a gap.
        if channels := self.share.team.greatest(self.masks.row_shape[0] if self.masks else 0):
            self.masks = (self.masks or Stack(self._all_seen(len(self)))).widened(int(channels))

    def _all_seen(self, count: int) -> Iterator[Tensor]:
        shape = self.values.row_shape[1:]
        for rows in chunks(count, math.prod(shape)):
            yield torch.ones(rows.stop - rows.start, 1, *shape, dtype=torch.bool)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Tensor | slice) -> Measurements:
        return Measurements(self.values[index], None if self.masks is None else self.masks[index])

    def parts(self) -> Iterator[Measurements]:
        return (self[rows] for rows in chunks(len(self), self.size))

    def to(self, device: torch.device) -> Self:
        """Give minibatches on this device from now on."""
        self.device = device
        for stack in filter(None, (self.values, self.masks)):
            stack.to(device)
        return self

    def mean_count(self) -> float:
        """How many values of an example are observed, over all processes."""
        return float(self.share.team.sum(self.counts.double().sum())) / self.share.total

    def fingerprint(self) -> str:
        """The sum of a hash of each example, with its place."""
        rows, total = iter(self.share.rows.tolist()), 0
        for part in self.parts():
            for values, seen in zip(part.values.cpu(), part.observed.cpu(), strict=True):
                digest = hashlib.sha256(next(rows).to_bytes(8))
                digest.update(values.contiguous().numpy().data)
                digest.update(np.packbits(seen.numpy()).data)
                total += int.from_bytes(digest.digest())
        return f"{_SUMMED}{sum(self.share.team.gather(total)) % 2**128:032x}"

    def matches(self, fingerprint: str) -> bool:
        if fingerprint.startswith(_SUMMED):
            return fingerprint == self.fingerprint()
        digest = hashlib.blake2b(digest_size=16)  # As checkpoints of format 1 have it.
        for stack in filter(None, (self.values, self.masks)):
            for part in stack.parts():
                digest.update(part.cpu().contiguous().numpy().data)
        return fingerprint == digest.hexdigest()

    @staticmethod
    def needs_one_process(fingerprint: str) -> bool:
        """Whether only a process that holds all the examples can check this fingerprint."""
        return not fingerprint.startswith(_SUMMED)
