"""`condition=` as a caller gives it: an array, a CSV file, subfolders, or DATA's own labels."""

import csv
import os
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, Self

import numpy as np
from torch import Tensor

from abpkit.media.folders import walk
from abpkit.media.sources import Source
from abpkit.model.registry import Registry
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, AbpWarning, quietly, unknown_name

FOLDERS = "folders"
LABELS = "labels"
LARGEST_FILE = 2**28  # In bytes.


@dataclass(frozen=True)
class GivenConditions:
    """Some `values`, as [count] or [count, width], with None or NaN where one is missing.

    Without `names` they are in the examples' order. `by_folder`: those name subfolders of DATA.
    """

    values: Array
    names: list[str] | None = None
    by_folder: bool = False
    where: str = "condition="

    @classmethod
    def of(cls, condition: Any, source: Source | None, labels: list[Any] | None) -> Self | None:
        """The conditions that a caller means. `labels` are those that came with a data set."""
        if condition is None or condition is False:
            return None
        if condition is not True and not isinstance(condition, str | os.PathLike):
            return cls(as_values(condition))
        name = LABELS if condition is True else os.fspath(condition)
        where = f"--condition {name}"
        if Path(name).is_file():
            return cls(*_read_table(Path(name), where), where=where)
        if name == FOLDERS:
            found = _subfolders(source, where)
            return cls(np.array(found, object), found, by_folder=True, where=where)
        if name == LABELS and labels and any(label is not None for label in labels):
            return cls(as_values(labels), where=where)
        return cls(_beside_the_data(source, name, where), where=where)

    @property
    def spelling(self) -> object:
        """The argument as a report shows it, which for an array is an ellipsis."""
        return self.where.partition(" ")[2] or ...

    def in_order(self, names: list[str]) -> Self:
        """The values of the examples that have these names, and of no others."""
        if self.names is None:
            if len(self.values) != len(names):
                raise AbpError(
                    f"{self.where}: it has {len(self.values):,} values for {len(names):,} "
                    "examples. Give one each."
                )
            return self
        places = self._by_folder(names) if self.by_folder else self._by_name(names)
        blank = np.full((1, *self.values.shape[1:]), None)
        return replace(self, values=np.concatenate([self.values, blank])[places], names=None)

    def without_a_header(self) -> Self:
        """The values, less a table's first row if no other row shares a value with it."""
        if self.names is None or self.by_folder or len(self.values) < 2:
            return self
        is_unique = not (self.values[1:] == self.values[0]).any()
        return replace(self, values=self.values[1:]) if is_unique else self

    def _by_folder(self, names: list[str]) -> list[int]:
        places = {folder: place for place, folder in enumerate(self.names or ())}
        return [places.get(name.rpartition("/")[0].partition("/")[0], -1) for name in names]

    def _by_name(self, names: list[str]) -> list[int]:
        """The place of each example's row, or -1. A first row that names none is a header."""
        assert self.names is not None
        examples = _spellings(names)
        places = [-1] * len(names)
        strays = []
        for place, name in enumerate(self.names):
            path = PurePosixPath(name.replace("\\", "/") or ".")
            bare = path.with_suffix("") if path.name else path
            keys = (str(path), str(bare), *(["/".join(bare.parts[1:])] * (len(bare.parts) > 1)))
            example = next((examples[key] for key in keys if key in examples), None)
            if example is None:
                strays += [name] if place else []
            elif places[example] >= 0:
                raise AbpError(f"{self.where}: it names '{name}' twice. Give each one row.")
            else:
                places[example] = place
        if max(places) < 0:
            raise AbpError(
                f"{self.where}: it names no example. Begin each row with a name such as "
                f"'{names[0]}'."
            )
        if strays:
            message = f"{len(strays):,} of its names are not in DATA, such as '{strays[0]}'."
            warnings.warn(f"{self.where}: {message}", AbpWarning, stacklevel=1)
        return places


def as_values(given: Any) -> Array:
    """A caller's conditions as an array of one or two axes."""
    try:
        if isinstance(given, Tensor):
            values = given.numpy(force=True)
        elif isinstance(given, np.ma.MaskedArray):
            values = np.where(np.ma.getmaskarray(given), None, given.data)  # type: ignore[call-overload]
        else:
            values = np.asarray(given)
            # NumPy would spell a NaN among words as 'nan'.
            values = np.asarray(given, object) if values.dtype.kind == "U" else values
    except (TypeError, ValueError) as error:
        raise AbpError("condition=: its rows differ in length. Give each the same.") from error
    if values.ndim not in (1, 2) or not values.size:
        raise AbpError(
            f"condition=: its shape is {list(values.shape)}. Give a label or a vector for each."
        )
    return values


def _spellings(names: list[str]) -> dict[str, int]:
    """The place of each example, by its name, its file's name if that is unique, or its number."""
    short = [name.rpartition("/")[2] for name in names]
    uses = Counter(short)
    spellings = {name: place for place, name in enumerate(short) if uses[name] == 1}
    numbers = {str(int(name)): place for place, name in enumerate(names) if name.isdecimal()}
    return numbers | spellings | {name: place for place, name in enumerate(names)}


def _read_table(path: Path, where: str) -> tuple[Array, list[str]]:
    """The values and the names in a CSV file whose first column names the examples."""
    if path.stat().st_size > LARGEST_FILE:
        raise AbpError(f"{where}: it has over {LARGEST_FILE:,} bytes. Drop columns or rows.")
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            delimiter = max(",;\t", key=file.readline().count)
            file.seek(0)
            rows = [row for row in csv.reader(file, delimiter=delimiter) if row]
    except (UnicodeDecodeError, csv.Error) as error:
        raise AbpError(f"{where}: it is no CSV file in UTF-8. Save it as one.") from error
    widths = {len(row) for row in rows}
    if len(widths) != 1 or min(widths) < 2:
        raise AbpError(
            f"{where}: its rows have {sorted(widths)} fields. Give each a name, and then a label "
            "or the same count of numbers."
        )
    values = np.array([row[1:] for row in rows], object)
    return values[:, 0] if widths == {2} else values, [row[0].strip() for row in rows]


def _subfolders(source: Source | None, where: str) -> list[str]:
    is_folder = isinstance(source, Path) and source.is_dir()
    files = [file.relative_to(source).parts for file in walk(source)] if is_folder else []  # type: ignore[arg-type]
    if found := sorted({parts[0] for parts in files if len(parts) > 1}):
        return found
    raise AbpError(f"{where}: DATA has no subfolders. Give a folder with one for each label.")


def _beside_the_data(source: Source | None, name: str, where: str) -> Array:
    """An array of DATA's own archive: that of this name, or else the one that suits as labels."""
    formats = Registry().formats()
    if not (isinstance(source, Path) and source.suffix.lower() == ".npz"):
        raise AbpError(
            f"{where}: there is no such file, and DATA has no such labels. "
            f"Give a CSV file, or '{FOLDERS}'."
        )
    with quietly():
        contents = formats.read(source, "arrays")
    others: dict[str, Array] = contents.facts.get("others", {})
    suited = [key for key, array in others.items() if array.shape[:1] == contents.array.shape[:1]]
    if name == LABELS and name not in others and len(suited) == 1:
        (name,) = suited
    if name not in others:
        raise unknown_name("--condition", name, others, f"{source} has")
    return as_values(others[name])
