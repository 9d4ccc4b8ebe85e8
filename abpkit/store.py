"""The measurements of all the examples, from which minibatches are drawn."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Self

import torch
from torch import Tensor

from abpkit.measurements import Measurements
from abpkit.stack import Stack, chunks


class Store:
    """Indexing it gives `Measurements`. counts: how many values of each example are observed."""

    def __init__(self, parts: Iterable[Measurements]) -> None:
        self.values, self.device = Stack(), torch.device("cpu")
        self.masks: Stack | None = None
        counts: list[Tensor] = []
        for part in parts:
            if part.mask is not None and self.masks is None:
                self.masks = Stack(_all_seen(len(earlier), part) for earlier in counts)
            if self.masks is not None:
                self.masks.append(_all_seen(len(part), part) if part.mask is None else part.mask)
            self.values.append(part.values)
            counts.append(part.counts.cpu())
        self.counts, self.size = torch.cat(counts), math.prod(self.values.row_shape)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Tensor | slice) -> Measurements:
        mask = None if self.masks is None else self.masks[index]
        return Measurements(self.values[index], mask).to(self.device)

    def parts(self) -> Iterator[Measurements]:
        return (self[rows] for rows in chunks(len(self), self.size))

    def to(self, device: torch.device) -> Self:
        """Give minibatches on this device from now on."""
        self.device = device
        for stack in filter(None, (self.values, self.masks)):
            stack.to(device)
        return self

    def fingerprint(self) -> str:
        digest = hashlib.blake2b(digest_size=16)
        for stack in filter(None, (self.values, self.masks)):
            for part in stack.parts():
                digest.update(part.cpu().contiguous().numpy().data)
        return digest.hexdigest()


def _all_seen(count: int, like: Measurements) -> Tensor:
    return torch.ones(count, 1, *like.values.shape[2:], dtype=torch.bool)
