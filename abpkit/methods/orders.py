"""What `synthesize` asks of a method, and what it gets."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from abpkit.runtime.arrays import Array


@dataclass(frozen=True)
class Order:
    """What `synthesize` was asked for.

    latents: given ones. interpolate: those of the corners. plain: f(Z), with nothing added.
    conditions: one for all the samples, or one for each. By default they are drawn too.
    """

    count: int | None = None
    size: tuple[int, int] | None = None
    seconds: float | None = None
    frames: int | None = None
    grid: int | None = None
    tileable: bool = False
    latents: Tensor | None = None
    interpolate: Tensor | None = None
    one_file: bool = False
    given: Mapping[str, Any] | None = None
    plain: bool = False
    conditions: Tensor | None = None


@dataclass(frozen=True)
class Sampled:
    """Some samples' `values`, channels last, and what each of the `files` written holds."""

    values: Array
    files: Iterable[Tensor]
    table: Any = None
