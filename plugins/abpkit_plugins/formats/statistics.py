"""The files of Stata, SPSS and SAS, with their labels and their declared missing values."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, AbpWarning, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._frames import FrameFormat

LARGEST = 2**31  # In bytes.
_STATA_VERSIONS = {b"117": 13, b"118": 14, b"119": 15}  # By the release that a file states.
_OLD_STATA_VERSION = 12


@dataclass(frozen=True)
class Origin:
    """A file's cells with their codes for missing values, its metadata and its first bytes."""

    cells: Any
    metadata: Any
    start: bytes


def _is_declared_missing(cells: Any, name: str, metadata: Any) -> Any:
    """Stata and SAS have letters for missing values, and SPSS has ranges."""
    is_missing = cells.isin([*metadata.missing_user_values.get(name, []), ""])
    for span in metadata.missing_ranges.get(name, []):
        is_missing |= cells.between(span["lo"], span["hi"])
    return is_missing


def _is_labelled(cells: Any, labels: dict[Any, str]) -> bool:
    """Whether a column's numbers are codes of classes: each has a label."""
    return cells.nunique() > 2 and bool(cells.dropna().isin(list(labels)).all())


class Statistics(FrameFormat):
    """Stata's .dta, SPSS's .sav and SAS's transport files, with their labels."""

    suffixes = (".dta", ".sav", ".zsav", ".xpt")
    adds = ("columns",)

    def read_frame(self, path: Path) -> Contents:
        import pandas
        import pyreadstat

        if path.stat().st_size > LARGEST:
            raise AbpError(f"{path}: it has over {LARGEST >> 30} GiB. Split it.")
        suffix = path.suffix.lower()
        read = {".dta": pyreadstat.read_dta, ".xpt": pyreadstat.read_xport}.get(
            suffix, pyreadstat.read_sav
        )
        options = {"disable_datetime_conversion": True}
        options |= {} if suffix == ".xpt" else {"user_missing": True}
        try:
            stated = read(path, metadataonly=True)[1]
            check_size(path, cells=(stated.number_rows or 1) * stated.number_columns)
            cells, metadata = read(path, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise AbpError(f"{path}: it cannot be read ({error}). Save it again.") from error
        columns = {}
        for name, own in cells.items():
            own = own.mask(_is_declared_missing(own, name, metadata))
            is_text = metadata.readstat_variable_types[name] == "string"
            columns[name] = own if is_text else own.astype(float)
        frame = pandas.DataFrame(columns)
        labels = metadata.variable_value_labels
        types = {name: "category" for name in labels if _is_labelled(frame[name], labels[name])}
        with path.open("rb") as file:
            origin = Origin(cells, metadata, file.read(80))
        return Contents(frame, facts={"columns": True, "types": types}, encoding=origin)

    def write_frame(self, contents: Contents, path: Path) -> None:
        import pyreadstat

        origin = contents.encoding
        frame = contents.values.rename(columns=str)
        options: dict[str, Any] = {}
        if not origin:  # A name may not begin with a digit.
            frame = frame.rename(columns=lambda name: "v" * name[:1].isdigit() + name)
        else:
            frame = _with_fills(origin.cells, frame, np.asarray(contents.missing))
            options = _kept_metadata(origin, path.suffix.lower())
        write = {".dta": pyreadstat.write_dta, ".xpt": pyreadstat.write_xport}.get(
            path.suffix.lower(), pyreadstat.write_sav
        )
        try:
            write(frame, path, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise AbpError(f"it cannot be written ({error}). Save DATA as CSV.") from error


def _with_fills(cells: Any, frame: Any, changed: Any) -> Any:
    """The file's own cells, in which a gap that is left keeps its code."""
    result = frame.copy()
    for place, (name, own) in enumerate(cells.items()):
        fills = frame[name].to_numpy()
        if own.dtype.kind in "iuO" and frame[name].dtype.kind == "f":
            is_whole = np.isnan(fills) | (fills % 1 == 0)
            fills = (
                np.array([int(x) if x == x else x for x in fills], object)
                if is_whole.all()
                else fills
            )
        result[name] = own.mask(changed[:, place], fills) if changed[:, place].any() else own
    return result


def _kept_metadata(origin: Origin, suffix: str) -> dict[str, Any]:
    """The writer's options that give a file its labels, its formats and its version again."""
    metadata = origin.metadata
    labels = {name: text for name, text in metadata.column_names_to_labels.items() if text}
    formats = {name: x for name, x in metadata.original_variable_types.items() if x and x != "NULL"}
    options = {"file_label": metadata.file_label or "", "column_labels": labels}
    options["variable_format"] = formats
    if suffix == ".xpt":
        version = 8 if b"LIBV8" in origin.start else 5
        return options | {"table_name": metadata.table_name, "file_format_version": version}
    options["variable_value_labels"] = metadata.variable_value_labels
    if suffix == ".dta":
        if metadata.notes:
            warnings.warn("The notes of a Stata file are not copied.", AbpWarning, stacklevel=1)
        version = _STATA_VERSIONS.get(origin.start[28:31], _OLD_STATA_VERSION)
        return options | {"version": version, "missing_user_values": metadata.missing_user_values}
    return options | {
        "compress": suffix == ".zsav",
        "note": metadata.notes or None,
        "missing_ranges": metadata.missing_ranges,
        "variable_measure": metadata.variable_measure,
        "variable_display_width": metadata.variable_display_width,
    }


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"statistics": Statistics}
