"""File formats: what a plugin supplies, and how the one for a file is found."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from abpkit.media import guard
from abpkit.media.arrays import checked
from abpkit.media.markers import Markers, Missing
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, blaming, quietly
from abpkit.runtime.files import replacing
from abpkit.runtime.packages import needing_packages

Facts = dict[str, Any]  # What writing needs to know of the data: its rate, its columns. JSON.
# For each kind of file, the extension of the format that is tried when no other claims one.
USUAL_SUFFIX = {
    "pictures": ".png",
    "sounds": ".wav",
    "videos": ".mp4",
    "tables": ".csv",
    "grids": ".nc",
    "scans": ".h5",
}
_SEPARATORS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "spaces": " ",
    "comma": ",",
    "semicolon": ";",
}
READING_ERRORS = (OSError, ValueError, KeyError, EOFError, RuntimeError)


@dataclass(frozen=True)
class Contents:
    """What one file holds.

    values: an array, laid out as it would be given in Python, with NaN in any gaps. One picture
        is [H, W] or [H, W, channels]. A video may be any iterable of pictures, and
        grids are an xarray Dataset that has not been decoded.
    missing: True at more gaps, for types that have no NaN. In a result, at those that are left.
    facts: a sound's "rate", a video's "fps", a table's "columns", or a picture file's "frames".
        A video's "suffix" is that of a file which can hold its result. "alpha" is false if no
        channel is transparency. "unwritten" has each grid's value for what was never written,
        and "release" is a function that closes a file whose values are read as they are used.
        A raster has its "place" on Earth, its "no_data" value, its "bands" and its "tags".
        An archive has its "others", the small arrays beside the data, by name.
    encoding: whatever else `write` needs to make the same file again. It is handed back as it is.
    is_sample: `synthesize` made it. A file that says so is passed over in a folder of DATA.

    Examples:
        >>> contents = Contents(np.array([4, -999]), missing=np.array([False, True]))
        >>> contents.array.tolist()
        [4, None]
    """

    values: Any
    missing: Array | None = None
    facts: Facts = field(default_factory=dict)
    encoding: Any = None
    is_sample: bool = False

    @property
    def array(self) -> Array:
        """The values, masked where they are missing."""
        if self.missing is None:
            return np.asanyarray(self.values)
        return np.ma.MaskedArray(self.values, np.broadcast_to(self.missing, np.shape(self.values)))


def as_frame(contents: Contents, where: object) -> Contents:
    import pandas

    if (array := checked(contents.array, where)).ndim != 2:
        raise AbpError(f"{where}: shape {array.shape} is not a table's. Give [rows, columns].")
    if np.ma.is_masked(array) or array.dtype.kind == "b":
        array = np.ma.filled(
            array.astype(array.dtype if array.dtype.kind == "f" else float), np.nan
        )
    names = contents.facts.get("columns") or [str(place + 1) for place in range(array.shape[1])]
    return replace(
        contents, values=pandas.DataFrame(np.asarray(array), columns=names), missing=None
    )


class Format:
    """A kind of file. A subclass gives `suffixes`, `read` and `write`.

    holds: "arrays" if one file is all of DATA, for any model. Else "pictures", of which a folder
        has one in each file, or "sounds", "videos", "tables", "grids" or "scans".
    writes_back: DATA is written again with its gaps filled. Clear it if that would alter observed
        values, as a lossy codec does. The result is then only a PNG, WAV, MP4 or .npy file.
    longest: by extension, the most pixels a side, or rows, that a file can hold.
    gap_words: the core sets it to the words that `--missing` names, in lower case.
    header_line, separator, decimal: it sets these to what the user says of a text table, if
        anything. A `header_line` counts from 1, and is 0 if there is none.
    adds: "columns" if `write_frame` takes more of them on the right, and "rows" if it takes more
        of those. The fact "source_rows" then has each row's old place, or -1.

    A result is read back before it takes its place, so `read` must give what `write` was given.

    Examples:
        >>> class Text(Format):
        ...     suffixes = (".dat",)
        ...     def read(self, path):
        ...         return Contents(np.loadtxt(path))
        ...     def write(self, contents, path):
        ...         np.savetxt(path, contents.values)
        >>> Text().write(Contents(np.eye(2)), Path("a.dat"))
        >>> Text().read(Path("a.dat")).array.shape
        (2, 2)
    """

    suffixes: tuple[str, ...] = ()
    holds: str = "arrays"
    writes_back: bool = True
    gap_words: frozenset[str] = frozenset()
    header_line: int | None = None
    separator: str | None = None
    decimal: str | None = None
    adds: tuple[str, ...] = ()
    longest: Mapping[str, int] = MappingProxyType({})

    def read(self, path: Path) -> Contents:
        """Raise `AbpError`, which names the file, if it is damaged or too large."""
        raise NotImplementedError

    def write(self, contents: Contents, path: Path) -> None:
        """`path` is a draft with the right extension, which abpkit renames afterwards."""
        raise NotImplementedError

    def read_frame(self, path: Path) -> Contents:
        """A table as a pandas DataFrame, words and dates too. By default, what `read` gives.

        The fact "columns" is true if the frame's column names come from the file. "markers" has
        any numbers that it declares as gaps, and "types" the type of any column that it knows.
        """
        return as_frame(self.read(path), path)

    def write_frame(self, contents: Contents, path: Path) -> None:
        """Write such a frame. If it was read from a file, `missing` marks its new cells."""
        numbers = contents.values.select_dtypes("number")
        if numbers.shape != contents.values.shape:
            raise AbpError("this format holds only numbers. Write a .csv file.")
        self.write(replace(contents, values=numbers.to_numpy(), missing=None), path)

    def accepts(self, path: Path) -> bool:
        """Whether a file with one of its extensions is for it, and not for another format."""
        return True

    def recognises(self, path: Path) -> bool:
        """Whether a file with some other extension is of this format, by its content."""
        return False


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with needing_packages(path):
            yield
    except READING_ERRORS as error:
        raise AbpError(f"{path}: it cannot be read ({error}). Save it again.") from error


class Formats:
    """The installed formats. Of two that claim a file, the earlier wins. missing: marks gaps.

    models: for messages, the `--model` that reads what a format holds.
    """

    def __init__(self, formats: Iterable[Format], missing: Missing | None = None) -> None:
        self.formats = list(formats)
        self.missing = Markers.of(missing)
        for one in self.formats:
            one.gap_words = self.missing.words
        self.models: dict[str, str] = {}

    def corrected(self, given: Mapping[str, Any]) -> Self:
        """The formats, with what the options `header`, `separator` and `decimal` say."""
        separator = given.get("separator")
        separator = _SEPARATORS.get(separator or "", separator)
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise AbpError(f"--separator '{separator}': give one character, or tab or space.")
        if given.get("decimal") not in (None, ".", ","):
            raise AbpError(f"--decimal '{given['decimal']}': it is no decimal mark. Give . or ,")
        if (given.get("header") or 0) < 0:
            raise AbpError("--header: lines count from 1. Give a line's number, or 0 for none.")
        for one in self.formats:
            one.header_line = given.get("header")
            one.separator = separator
            one.decimal = given.get("decimal")
        return self

    def claiming(self, path: Path, kind: str, by_content: bool = True) -> Format | None:
        offered = [one for one in self.formats if one.holds == kind]
        named = (
            one for one in offered if path.suffix.lower() in one.suffixes and one.accepts(path)
        )
        known = (
            one
            for one in offered
            if by_content
            and (path.is_file() or kind in ("grids", "scans"))
            and one.recognises(path)
        )
        with needing_packages(path):
            return next(named, None) or next(known, None)

    def check_length(self, path: Path, length: int, option: str) -> None:
        """Refuse, before any work, a side or a number of rows that such a file cannot hold."""
        suffix = path.suffix.lower()
        if length > (most := min(one.longest.get(suffix, length) for one in self.formats)):
            raise AbpError(
                f"{option}: a {suffix} file ends at {most:,}. Ask for less, or change --out."
            )

    def holds_an_array(self, path: Path) -> bool:
        return path.is_file() and self.claiming(path, "arrays") is not None

    def of(self, path: Path, kind: str) -> Format:
        """The format for a file that is to hold this kind of data."""
        found = self.claiming(path, kind, by_content=False) or self.claiming(path, "arrays")
        usual = Path("usual" + USUAL_SUFFIX.get(kind, ".npy"))
        found = found or self.claiming(path, kind) or self.claiming(usual, kind)
        if found is None:
            raise AbpError(f"{path}: no installed format reads {kind}. Install abpkit again.")
        return found

    def read(self, path: Path, kind: str, real: bool = True, like: Path | None = None) -> Contents:
        """like: a file whose format to read it in."""
        with _reading(path):
            contents = self.of(like or path, kind).read(path)
        if isinstance(contents.values, np.ndarray):
            checked(contents.values if real else contents.values.real, path)
            if self.missing.numbers or self.missing.ranges:
                marked = self.missing.masked(contents.array)
                return replace(contents, missing=np.ma.getmaskarray(marked))
        return contents

    def write(
        self,
        contents: Contents,
        path: Path,
        kind: str,
        like: Path | None = None,
        original: Contents | None = None,
    ) -> None:
        """Write in the format of the path's extension, or in that of the file `like`.

        original: for tables and grids, DATA as it was read. Its observed values must be unchanged.
        """
        codec = self.of(like or path, kind)
        n_frames = itertools.count()
        if kind == "videos" and not isinstance(contents.values, Sized):
            frames = zip(contents.values, n_frames, strict=False)
            contents = replace(contents, values=(frame for frame, _ in frames))

        def compare(draft: Path) -> str | None:
            if contents.is_sample:  # It has no observed values, and its format may be lossy.
                return None
            back = codec.read(draft)
            if kind == "videos":
                count = (
                    len(contents.values) if isinstance(contents.values, Sized) else next(n_frames)
                )
                return guard.compare_frames(back.values, count, may_merge=codec.writes_back)
            if isinstance(contents.values, np.ndarray) and original is None:
                return guard.compare_arrays(back.array, contents.array)
            if original is None:
                return None
            if isinstance(original.values, np.ndarray):
                return guard.compare_arrays(back.array, original.array)
            return guard.compare_datasets(back.values, original.values, contents.facts["changed"])

        _write_guarded(path, partial(codec.write, contents), compare)

    def read_frame(self, path: Path) -> Contents:
        with _reading(path):
            return self.of(path, "tables").read_frame(path)

    def write_frame(
        self,
        contents: Contents,
        path: Path,
        like: Path | None = None,
        original: Contents | None = None,
    ) -> None:
        """original: DATA as it was read. Only cells that `contents` marks may differ."""
        codec = self.of(like or path, "tables")

        def compare(draft: Path) -> str | None:
            if original is None or contents.missing is None:
                return None
            back = codec.read_frame(draft).values
            return guard.compare_tables(back, original.values, contents.missing)

        _write_guarded(path, partial(codec.write_frame, contents), compare)


def _write_guarded(
    path: Path, write: Callable[[Path], None], compare: Callable[[Path], str | None]
) -> None:
    """Write a draft, read it back, and only then let it replace the file."""
    with replacing(path) as draft:
        with needing_packages(path), blaming(path):
            write(draft)
        try:
            with quietly():  # The reader has said all that it has to say of DATA.
                difference = compare(draft)
        except (AbpError, *READING_ERRORS):
            difference = "it cannot be read back"
        if difference:
            raise AbpError(
                f"{path}: cannot write it whole ({difference}), so nothing was replaced. "
                "Check that the disk has room, or save DATA in another format."
            )
