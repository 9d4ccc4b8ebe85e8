"""What every medium provides."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from abpkit.data.measurements import Example
from abpkit.data.stack import Stack
from abpkit.media.folders import find_file
from abpkit.media.formats import Contents, Facts, Formats
from abpkit.media.schema import Schema
from abpkit.media.sources import Source
from abpkit.runtime.arrays import Array
from abpkit.runtime.distributed import ALONE, Group
from abpkit.runtime.errors import AbpError, TwoReadings
from abpkit.runtime.generics import OptionsT, SchemaT
from abpkit.runtime.progress import Report, unreported
from abpkit.runtime.shard import Shard

Restored = Array | list[Array]


@dataclass(frozen=True)
class Gaps:
    """How real gaps are found. expected: there may be some. files: masks, which are not DATA."""

    find: Callable[[Example], Tensor | None] = lambda example: None
    expected: bool = False
    files: Sequence[Path] = ()
    simulated: bool = False
    reads_alpha: bool = False

    def blanked(self, example: Example, where: object) -> Tensor | None:
        """An input's values with NaN wherever it is really missing. None if it is whole."""
        gaps = self.find(example)
        if gaps is None and example.values.isnan().any():
            raise AbpError(f"{where}: it has missing values. Add --obs masked:nan to fill them.")
        return None if gaps is None else example.values.masked_fill(gaps, torch.nan)


@dataclass(frozen=True)
class Request(Generic[OptionsT, SchemaT]):
    """How to read DATA. For a trained model, `shape` and `schema` are those that it learned.

    options: the kind's own.
    preparation: what the sensor asks of an instrument's own file. See `Sensor.preparation`.
    preflight: is shown the first of many files' shape, so that a refusal comes early.
    """

    formats: Formats
    options: OptionsT
    gaps: Gaps = field(default_factory=Gaps)
    shape: tuple[int, ...] | None = None
    schema: SchemaT | None = None
    group: Group = ALONE
    preflight: Callable[[tuple[int, ...]], object] = bool
    preparation: Mapping[str, Any] = field(default_factory=dict)

    def is_array(self, source: Source) -> bool:
        return not isinstance(source, Path) or self.formats.holds_an_array(source)

    def open(self, source: Source, kind: str, real: bool = True) -> tuple[Contents, list[Path]]:
        """What an array, a file or a folder's only file of a kind holds; and that file."""
        if not isinstance(source, Path):
            return Contents(source), []
        path = source if self.is_array(source) else find_file(source, kind, self.formats)
        return self.formats.read(path, kind, real), [path]


@dataclass(frozen=True)
class Prepared:
    """Measurements that a medium has made of an instrument's file, with how each was acquired.

    shape, schema: those of the signals. is_complex: the values' last axis is their two parts.
    """

    values: Stack
    acquisition: Stack
    shape: tuple[int, ...]
    schema: Schema
    is_complex: bool


@dataclass(frozen=True)
class Readings:
    """DATA that holds measurements. counts: each file's examples, or () if it has no such axis."""

    array: Array
    files: list[Path]
    counts: list[tuple[int, ...]]
    prepared: Prepared | None = None  # It then stands in for the array.
    facts: Facts = field(default_factory=dict)  # What an instrument's file says of its pictures.


@dataclass
class Signals(Generic[SchemaT]):
    """DATA at the model's size, and the way back to the inputs' own form.

    values: [examples, channels, ...], NaN where really missing.
    shard: which of all the examples these are.
    missing: the share of the inputs' own values that is, where resizing may have changed it.
    dates: [examples, ...], when each was measured.
    left: for a table, the NaNs that are not to be filled. n_gaps: for each channel, those that are.
    is_suspect: [examples], whether each holds a wild value, which `values` lacks.
    results, spread: the recovery and its standard deviation.
    learned: the model's modules, of which some may help results back to their inputs' size.
    doubts: other readings of DATA that are as plausible. wants_spread: the result holds intervals.
    report: is told how far writing has come.

    The methods take results at the model's size. Where `observed` is given, they return to the
    inputs' size and keep every observed value.
    """

    values: Stack
    names: list[str]
    schema: SchemaT
    files: list[Path]
    shard: Shard
    missing: float = field(default=0.0, kw_only=True)
    dates: Tensor | None = field(default=None, kw_only=True)
    left: Tensor | None = field(default=None, kw_only=True)
    n_gaps: list[int] | None = field(default=None, kw_only=True)
    is_suspect: Tensor | None = field(default=None, kw_only=True)
    results: Stack | None = field(default=None, kw_only=True)
    spread: Stack | None = field(default=None, kw_only=True)
    learned: Sequence[nn.Module] = field(default=(), kw_only=True)
    doubts: Sequence[TwoReadings] = field(default=(), kw_only=True)
    wants_spread: bool = field(default=False, kw_only=True)
    report: Report = field(default=unreported, kw_only=True)

    def warn_of_doubts(self) -> None:
        for doubt in self.doubts:
            doubt.warn(self.files[0] if self.files else "DATA")

    def at_own_size(self) -> Iterator[Tensor]:
        """Inputs that were resized for the model, with NaN in their real gaps."""
        return iter(())

    def stand_for(self, readings: Readings) -> None:
        """Name the results of blank signals after these measurements."""
        self.files = readings.files

    def as_given(self, results: Stack, observed: Stack | None) -> Any:
        """The results in the shape and type of the array that they came from."""
        raise NotImplementedError

    def restore(self, results: Stack, observed: Stack | None) -> Restored:
        """The results as arrays, channels last. Pictures of mixed sizes make a list."""
        raise NotImplementedError

    def paths(self, folder: Path, filled: bool) -> list[Path]:
        """The files that `save` writes, with `observed` if `filled`."""
        raise NotImplementedError

    def save(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        raise NotImplementedError

    def save_alone(self, results: Stack, observed: Stack | None, folder: Path) -> None:
        """Save as `save` does, but perhaps only the files that stand for DATA's."""
        self.save(results, observed, folder)

    def restore_spread(self, spread: Stack, observed: Stack | None) -> Restored:
        """A map of standard deviations, laid out as `restore` lays out a result."""
        return self.restore(spread, None)

    def save_spread(self, spread: Stack, observed: Stack | None, folder: Path) -> None:
        self.save(spread, None, folder)


class Medium:
    """A kind of signal: how it is read, written and shown."""

    schema: type[Schema]
    noun: str
    axes: int
    suffixes: Sequence[str]  # For samples. The first is the default.
    bounded = False
    ordered = False
    labelled = False  # Whether it reads the coordinates of xarray's objects.
    takes_frames = False  # Or the columns of a data frame.
    marks_its_gaps = False  # Whether a file that shows none can be taken to be whole.
    divisible = False  # Whether several processes can each take some of the examples.
    replicated = False  # Or whether they can each take all, and share the work of recovery.

    def read(self, source: Source, request: Request) -> Signals:
        raise NotImplementedError

    def allows(self, shape: tuple[int, ...]) -> bool:
        """Whether `read` could have given signals of this shape, which a checkpoint claims."""
        return len(shape) == self.axes + 1

    def read_measurements(self, source: Source, request: Request) -> Readings:
        contents, files = request.open(source, "tables", real=False)
        array = np.atleast_2d(contents.array)
        return Readings(array, files, [array.shape[:1]])

    def stand_in(self, shape: tuple[int, ...], shard: Shard, request: Request) -> Signals:
        """Blank signals, to write the results of DATA that holds only measurements."""
        raise AbpError("real indirect measurements need a model of pictures or tables.")

    def write(self, sample: Tensor, path: Path, schema: Any, formats: Formats) -> None:
        """Write one new picture, sound, video or table."""
        raise NotImplementedError

    def preview(self, rows: dict[str, Tensor], schema: Any) -> Image.Image:
        """Show labelled batches of signals, which are NaN where hidden."""
        raise NotImplementedError


def blank(shape: Sequence[int]) -> Stack:
    """One signal of zeros, which tells only their shape."""
    return Stack([torch.zeros(1, *shape)])


def numbered(count: int, rows: Iterable[int] | None = None) -> list[str]:
    """Names for the rows of an array, or for some of them."""
    return [str(row).zfill(len(str(count - 1))) for row in (range(count) if rows is None else rows)]


def shard_names(shard: Shard) -> list[str]:
    return numbered(shard.total, shard.rows.tolist())


def copy_paths(files: list[Path], folder: Path, kind: str, formats: Formats) -> list[Path]:
    """Where DATA's one file is written again, filled: never over itself."""
    copies = [(file, folder / file.name) for file in files if formats.of(file, kind).writes_back]
    return [copy for file, copy in copies if copy.resolve() != file.resolve()]
