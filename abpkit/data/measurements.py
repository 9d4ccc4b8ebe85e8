"""What a file holds, and what the trainer is allowed to see of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Example:
    """One input at its own size, before any resizing.

    name: the file's stem below the data folder, or a row's index.
    values: [channels, ...], NaN where a value is blank. A table comes whole, as [1, rows, columns].
    alpha: [1, ...] opacity on [0, 1], if the file has any.
    path: its file, if it has one to itself.

    Examples:
        >>> Example("photo", torch.zeros(3, 8, 8)).alpha is None
        True
    """

    name: str
    values: Tensor
    alpha: Tensor | None = None
    path: Path | None = None


@dataclass(frozen=True)
class Measurements:
    """The observed Y of some examples.

    values: [examples, channels, ...]. Hidden ones are zero.
    mask: True where observed; shaped like `values`, or with one channel. None if all are.
    acquisition: [examples, ...], how each was measured, if the sensor differs between them.
    condition: [examples, width], the generator's known factors, if it has any.

    Examples:
        >>> known = Measurements.without(torch.tensor([[3.0, torch.nan]]))
        >>> known.values.tolist(), known.observed.tolist()
        ([[3.0, 0.0]], [[True, False]])
    """

    values: Tensor
    mask: Tensor | None = None
    acquisition: Tensor | None = None
    condition: Tensor | None = None

    @classmethod
    def without(cls, values: Tensor, hidden: Tensor | None = None) -> Self:
        """Measurements that keep no trace of the `hidden` values, nor of any NaN."""
        gaps = values.isnan() if hidden is None else values.isnan() | hidden
        if not gaps.any():
            return cls(values)
        if gaps.eq(gaps[:, :1]).all():
            gaps = gaps[:, :1]
        return cls(values.masked_fill(gaps, 0), ~gaps)

    @classmethod
    def join(cls, parts: list["Measurements"]) -> Self:
        """All the examples of `parts`, in order."""
        values = torch.cat([part.values for part in parts])
        acquired = [part.acquisition for part in parts if part.acquisition is not None]
        acquisition = torch.cat(acquired) if acquired else None
        conditions = [part.condition for part in parts if part.condition is not None]
        condition = torch.cat(conditions) if conditions else None
        if all(part.mask is None for part in parts):
            return cls(values, None, acquisition, condition)
        masks = [
            torch.ones_like(part.values[:, :1], dtype=torch.bool)
            if part.mask is None
            else part.mask
            for part in parts
        ]
        channels = max(mask.shape[1] for mask in masks)
        mask = torch.cat([m.expand(-1, channels, *m.shape[2:]) for m in masks])
        return cls(values, mask, acquisition, condition)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Tensor | slice) -> "Measurements":
        return self._map(lambda tensor: tensor[index])

    def to(self, device: torch.device | str) -> "Measurements":
        """The same measurements on another device."""
        return self._map(lambda tensor: tensor.to(device))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Measurements":
        others = self.mask, self.acquisition, self.condition
        return Measurements(change(self.values), *(x if x is None else change(x) for x in others))

    def hiding(self, hidden: Tensor) -> "Measurements":
        """These measurements, less some more of their values."""
        hidden = hidden.to(self.values.device)
        mask = ~hidden if self.mask is None else self.mask & ~hidden
        return replace(self, values=self.values.where(mask, 0), mask=mask)

    @property
    def observed(self) -> Tensor:
        """The mask, shaped like `values` even if nothing is hidden."""
        mask = self.values.new_ones((), dtype=torch.bool) if self.mask is None else self.mask
        return mask.expand(self.values.shape)

    @property
    def counts(self) -> Tensor:
        """[examples]: how many values of each are observed."""
        size = self.values[0].numel()
        if self.mask is None:
            return self.values.new_full((len(self),), size)
        return self.mask.flatten(1).float().mean(1) * size
