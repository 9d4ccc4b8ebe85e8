"""What the public functions return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from abpkit.media.arrays import Array
from abpkit.model.model import Model
from abpkit.recovery.evaluation import Evaluation

Restored = Array | list[Array]


@dataclass(frozen=True)
class Result:
    """What `train` or `infer` made of DATA.

    names, latents: one for each example. paths: the files and folders written.
    """

    model: Model = field(repr=False)
    names: list[str] = field(repr=False)
    latents: Array = field(repr=False)
    evaluation: Evaluation
    paths: list[Path]
    _restore: Callable[[], Restored] = field(repr=False)
    _completions: Sequence[Callable[[], Restored]] = field(default=(), repr=False)
    _spread: Callable[[], Restored] | None = field(default=None, repr=False)

    @cached_property
    def recovered(self) -> Restored:
        """DATA with its gaps filled, or f(Z) if it had none.

        Pictures and frames are [count, height, width, channels] on [0, 1], or a list if their
        sizes differ. A sound is [samples, channels], and a table [rows, columns].
        """
        return self._restore()

    @cached_property
    def completions(self) -> list[Restored]:
        """From `infer` with `samples`: so many plausible versions of `recovered`."""
        return [restore() for restore in self._completions]

    @cached_property
    def spread(self) -> Restored | None:
        """Their standard deviation about `recovered`, and shaped like it. Else None."""
        return self._spread() if self._spread else None


@dataclass(frozen=True)
class Samples:
    """What `synthesize` made.

    values: [count, height, width, channels] on [0, 1] for pictures, [count, frames, height,
        width, channels] for videos, [count, samples, channels] for sounds, and [count, columns]
        for tables. paths: the files written.
    """

    values: Array = field(repr=False)
    paths: list[Path]
