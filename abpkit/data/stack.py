"""Many arrays of one shape: a byte a value where that is exact, and on disk when they are many."""

import math
import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from abpkit.core.tensors import CHUNK_VALUES
from abpkit.runtime.devices import send
from abpkit.runtime.errors import AbpError

MEMORY_BYTES = 2**28  # A larger stack moves to a memory-mapped file.


class Stack:
    """Rows of floats or of bools. Append them all, and then index or iterate as with a tensor."""

    def __init__(self, parts: Iterable[Tensor] = (), is_read_once: bool = False) -> None:
        """Start with some parts. A stack that `is_read_once` moves to disk sooner."""
        self._most_bytes = MEMORY_BYTES // (16 if is_read_once else 1)
        self._clear()
        self._device = torch.device("cpu")
        self._levels = torch.tensor(255.0)
        for part in parts:
            self.append(part)

    def _clear(self) -> None:
        self.row_shape: tuple[int, ...] = ()
        self._count = 0
        self._dtype = torch.uint8
        self._buffer = bytearray()
        self._file: BinaryIO | None = None
        self._map: mmap.mmap | None = None
        self._rows: Tensor | None = None
        self._placed: Tensor | None = None

    def append(self, rows: Tensor) -> None:
        """Add a batch. Rows of one channel are repeated to match those that have more."""
        rows = rows.cpu()
        if self._count and rows.shape[1] < self.row_shape[0]:
            rows = rows.expand(-1, *self.row_shape)
        stored = rows if self._dtype == torch.float32 else _compact(rows)
        if self._count and (stored.dtype, stored.shape[1:]) != (self._dtype, self.row_shape):
            self._recast(stored)
        self._write(stored)

    def _recast(self, like: Tensor) -> None:
        earlier = Stack()
        vars(earlier).update(vars(self))
        self._clear()
        for part in earlier.parts():
            part = part.expand(-1, *like.shape[1:])
            self._write(part if like.dtype == torch.float32 else _compact(part))

    def _write(self, rows: Tensor) -> None:
        self.row_shape = tuple(rows.shape[1:])
        self._dtype = rows.dtype
        self._count += len(rows)
        self._buffer += rows.contiguous().numpy().data
        if self._file is None and len(self._buffer) <= self._most_bytes:
            return
        folder = os.environ.get("ABP_CACHE") or tempfile.gettempdir()
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            self._file.write(self._buffer)
            self._file.flush()
        except OSError as error:
            raise AbpError(
                f"{folder}: cannot keep the data's cache here ({error.strerror}). "
                "Set ABP_CACHE to a folder with more room."
            ) from error
        self._buffer = bytearray()

    def _stored(self) -> Tensor:
        if self._rows is None:
            self._map = mmap.mmap(self._file.fileno(), 0) if self._file else None
            self._rows = torch.frombuffer(self._map or self._buffer, dtype=self._dtype)
            self._rows = self._rows.view(self._count, *self.row_shape)
        return self._rows

    def widened(self, channels: int) -> "Stack":
        """The same rows with so many channels, if they have but one."""
        if channels == self.row_shape[0]:
            return self
        return Stack(part.expand(-1, channels, *self.row_shape[1:]) for part in self.parts())

    def to(self, device: torch.device) -> Self:
        """Give rows on a device. They move there now, unless they are so many as to be on disk."""
        self._device, self._levels = device, self._levels.to(device)
        self._placed = None if self._file else self._stored().to(device)
        return self

    @property
    def is_placed(self) -> bool:
        """Whether the rows lie on the device, so that an index there costs no wait."""
        return self._placed is not None

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Tensor | slice) -> Tensor:
        if self._placed is None:
            rows = send(self._fetch(index), self._device)
        else:
            rows = self._placed[send(index, self._device) if isinstance(index, Tensor) else index]
        # A GPU divides by a plain number through its reciprocal, which can change the last bit.
        return rows / self._levels if rows.dtype == torch.uint8 else rows

    def on_host(self, index: Tensor | slice | tuple[slice, ...]) -> Tensor:
        """Some rows, untouched by any device's arithmetic."""
        rows = self._fetch(index)
        return rows / 255 if rows.dtype == torch.uint8 else rows

    def _fetch(self, index: Tensor | slice | tuple[slice, ...]) -> Tensor:
        rows = self._stored()[index]
        if self._map is not None:
            rows = rows.clone()
            if hasattr(mmap, "MADV_DONTNEED"):  # Reading one row can map megabytes around it.
                self._map.madvise(mmap.MADV_DONTNEED)
        return rows

    def as_array(self) -> NDArray[Any]:
        """The rows as one array. Those on disk are mapped, and not loaded."""
        return (self[:] if self._dtype == torch.uint8 else self._stored()).numpy()

    def parts(self, size: int | None = None) -> Iterator[Tensor]:
        """The rows, so many at a time."""
        size = size or max(1, CHUNK_VALUES // math.prod(self.row_shape))
        return (self[start : start + size] for start in range(0, self._count, size))

    def __iter__(self) -> Iterator[Tensor]:
        return (row for part in self.parts() for row in part)


def _compact(rows: Tensor) -> Tensor:
    if rows.dtype == torch.bool:
        return rows
    rows = rows.float()
    shades = (rows * 255).round_().to(torch.uint8)
    exact = (shades.float().div_(255).view(torch.int32) == rows.view(torch.int32)).all()
    return shades if exact else rows
