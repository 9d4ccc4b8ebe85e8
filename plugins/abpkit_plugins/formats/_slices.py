"""An instrument's file as a sequence of slices, each of which is read when it is asked for."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from abpkit.plugin import AbpError, Contents, Format

SLICE_VALUES = 2**26
ALL_VALUES = 2**31


@dataclass(frozen=True)
class Slices:
    """shape: [slices, ...]. read: gives one."""

    shape: tuple[int, ...]
    read: Callable[[int], NDArray[Any]]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> NDArray[Any]:
        return self.read(index)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return map(self.read, range(len(self)))


def check_slices(path: Path, shape: Sequence[int]) -> None:
    if not 0 < math.prod(shape) <= ALL_VALUES or math.prod(shape[1:]) > SLICE_VALUES:
        raise AbpError(
            f"{path}: it holds {list(shape)} values, and the limits are {ALL_VALUES:,}, and "
            f"{SLICE_VALUES:,} in a slice. Split it."
        )


class RawFormat(Format):
    """What an instrument writes. Its result is pictures, so it is only read."""

    holds = "scans"
    writes_back = False

    def write(self, contents: Contents, path: Path) -> None:
        raise AbpError("this format is only read. Write an .npy file.")
