"""`inspect`: how DATA is read, and what `fill` would fill or leave. A table needs no torch."""

import os
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abpkit.api.options import chosen
from abpkit.columns.opening import open_table
from abpkit.columns.ordering.panels import TIME
from abpkit.columns.survey import options_among, survey
from abpkit.media.folders import contents_of
from abpkit.media.formats import Formats
from abpkit.media.markers import Missing
from abpkit.media.polars_frames import is_polars, to_pandas
from abpkit.media.selection import path_of
from abpkit.media.sources import are_paths, is_frame
from abpkit.model.offers import installed_formats
from abpkit.runtime.config import Config, configurable, write_config
from abpkit.runtime.errors import AbpError
from abpkit.runtime.notes import Notes
from abpkit.runtime.packages import needing_packages

if TYPE_CHECKING:
    from abpkit.api.inputs import Data

TABLE_MODELS = (None, "table", "timeseries")


@configurable()
@needing_packages()
def inspect(
    data: "Data",
    *,
    save: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    model: str | None = None,
    variable: str | Sequence[str] | None = None,
    mask_by: str | Sequence[str] | None = None,
    missing: Missing | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    types: dict[str, str] | Sequence[str] | None = None,
    rules: bool | None = None,
    time: str | Sequence[str] | None = None,
    time_format: str | None = None,
    by: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    ranges: dict[str, tuple[float | None, float | None]] | Sequence[str] | None = None,
    max_gap: int | str | timedelta | None = None,
    extrapolate: bool | None = None,
    add_rows: bool | None = None,
    config: Config | None = None,
) -> dict[str, Any]:
    """How `fill` would read `data`, and what it would fill or leave. Nothing is learned.

    Args:
        save: A TOML file to write, which makes `config=` read such data in the same way.
        overwrite: Replace that file.

    The other arguments are as for `train`.

    Returns:
        The `model` and any `notes`. A table has `header_line` and `first_data_line`, which count
        from 1, and its `separator`, `time`, `by`, `rules` and `columns`. Each column has its
        `type`, and counts its cells: `observed`, `suspect`, `gaps`, `left` and `inapplicable`.

    Examples:
        >>> import abpkit, pandas as pd
        >>> frame = pd.DataFrame({"age": [31, None, 58, 44], "bike": ["x", None, None, "x"]})
        >>> [(x["gaps"], x["inapplicable"]) for x in abpkit.inspect(frame)["columns"]]
        [(1, 0), (0, 2)]
    """
    given = chosen(model=model, variable=variable, mask_by=mask_by, missing=missing)
    given |= chosen(header=header, separator=separator, decimal=decimal, types=types, rules=rules)
    given |= chosen(time=time, time_format=time_format, by=by, add_rows=add_rows or None)
    given |= chosen(columns=columns, keep=keep, ranges=ranges)
    given |= chosen(max_gap=max_gap, extrapolate=extrapolate)
    if save is not None and Path(save).suffix.lower() != ".toml":
        raise AbpError(f"--save {save}: a plan is a .toml file. Give such a name.")
    if save is not None and Path(save).exists() and not overwrite:
        raise AbpError(f"{save}: it already exists. Choose another --save, or add --overwrite.")
    formats = installed_formats(given.get("missing")).corrected(given)
    notes = Notes()
    with notes.taken():
        if (table := _as_a_table(data, formats)) is not None and model in TABLE_MODELS:
            found = survey(open_table(table, formats, options_among(given)), given)
        else:
            from abpkit.api.surveying_signals import survey_signals

            found = survey_signals(data, given)
    if save is not None:
        write_config(_plan(found) | _as_keywords(given), Path(save))
    return found | {"notes": notes.lines, "warnings": notes.warnings}


def _as_a_table(data: Any, formats: Formats) -> Any:
    """The path or the frame, if it holds a table."""
    data = [data] if isinstance(data, str | os.PathLike) else data
    if not are_paths(data):
        data = to_pandas(data) if is_polars(data) else data
        return data if is_frame(data) else None
    path = path_of(data)
    is_a_table = not formats.holds_an_array(path) and contents_of(path, formats) == "tables"
    return path if is_a_table else None


def _plan(found: dict[str, Any]) -> dict[str, Any]:
    """The options that fix a reading."""
    plan = {name: found.get(name) for name in ("model", "separator", "decimal")}
    if found.get("first_data_line"):
        plan["header"] = found["header_line"] if found["has_names"] else 0
    if found.get("time") != [TIME]:
        pairs = zip(found.get("time", ()), found.get("time_formats", ()), strict=True)
        plan["time"] = [f"{name}={form}" if form else name for name, form in pairs] or None
        plan["by"] = found.get("by") or None
    return {name: value for name, value in plan.items() if value is not None}


def _as_keywords(given: dict[str, Any]) -> dict[str, Any]:
    keywords = {"variable" if name == "variables" else name: x for name, x in given.items()}
    if "missing" in keywords and not isinstance(keywords["missing"], list):
        keywords["missing"] = [keywords["missing"]]
    return keywords
