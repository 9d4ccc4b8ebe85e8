"""What every medium provides."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media.arrays import Array
from abpkit.model.observation import Sensor
from abpkit.recipes.settings import Settings
from abpkit.runtime.distributed import ALONE, Team
from abpkit.runtime.errors import AbpError
from abpkit.runtime.shard import Share

Source = Path | Array
Facts = dict[str, Any]  # What writing needs to know of the data: its rate, its columns. JSON.


@dataclass(frozen=True)
class Request:
    """How to read DATA. For a trained model, `shape` and `facts` are those that it learned."""

    settings: Settings
    sensor: Sensor
    shape: tuple[int, ...] | None = None
    facts: Facts = field(default_factory=dict)
    team: Team = ALONE

    def find_gaps(self, example: Example, where: object) -> Tensor | None:
        """Where an input is really missing, shaped like its values. None if it is whole."""
        blank, gaps = example.values.isnan(), self.sensor.find_gaps(example)
        if gaps is None and blank.any():
            raise AbpError(f"{where}: it has missing values. Add --obs masked:nan to fill them.")
        return None if gaps is None else gaps | blank


@dataclass
class Signals:
    """DATA at the model's size, and the way back to the inputs' own form.

    values: [examples, channels, ...], NaN where really missing.
    share: which of all the examples these are. None stands for all.
    missing: the share of the inputs' own values that is, where resizing may have changed it.

    The methods take results at the model's size. Where `observed` is given, they return to the
    inputs' size and keep every observed value.
    """

    values: Stack
    names: list[str]
    facts: Facts
    files: list[Path]
    share: Share | None = field(default=None, kw_only=True)
    missing: float = field(default=0.0, kw_only=True)

    def restore(self, results: Stack, observed: Stack | None) -> Array | list[Array]:
        """The results as arrays, channels last. Pictures of mixed sizes make a list."""
        raise NotImplementedError

    def paths(self, folder: Path) -> list[Path]:
        """The files that `save` writes."""
        raise NotImplementedError

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        raise NotImplementedError

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Array | list[Array]:
        """A map of standard deviations, laid out as `restore` lays out a result."""
        return self.restore(spread, None)

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        self.save(spread, None, folder)


class Medium:
    """A kind of signal: how it is read, written and shown."""

    noun: str
    axes: int
    suffixes: Sequence[str]  # For samples. The first is the default.
    bounded = False
    ordered = False
    divisible = False  # Whether several processes can each take some of the examples.

    def read(self, source: Source, request: Request) -> Signals:
        raise NotImplementedError

    def allows(self, shape: tuple[int, ...], facts: Facts) -> bool:
        """Whether `read` could have given these. They come from a checkpoint."""
        raise NotImplementedError

    def stand_in(self, shape: tuple[int, ...], share: Share, request: Request) -> Signals:
        """Blank signals, to write the results of DATA that holds only measurements."""
        raise AbpError(
            f"--obs {request.settings.obs}: real indirect measurements do not go with "
            f"--model {request.settings.model}. Use a picture or table model."
        )

    def write(self, sample: Tensor, path: Path, facts: Facts) -> None:
        """Write one picture, sound, video or table."""
        raise NotImplementedError

    def preview(self, rows: dict[str, Tensor], facts: Facts) -> Image.Image:
        """Show labelled batches of signals, which are NaN where hidden."""
        raise NotImplementedError


def blank(shape: Sequence[int]) -> Stack:
    """One signal of zeros, which tells only their shape."""
    return Stack([torch.zeros(1, *shape)])


def numbered(count: int, rows: Iterable[int] | None = None) -> list[str]:
    """Names for the rows of an array, or for some of them."""
    return [str(row).zfill(len(str(count - 1))) for row in (range(count) if rows is None else rows)]


def share_names(share: Share) -> list[str]:
    return numbered(share.total, share.rows.tolist())


def describe(source: Source) -> str:
    """How a message names DATA."""
    return str(source) if isinstance(source, Path) else "DATA"
