"""The command that shows a reading and a plan: inspect."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option, echo

import abpkit
from abpkit.cli import display, options
from abpkit.cli.options import keywords, option

_SEPARATORS = {"\t": "tab", " ": "space"}
_VERBS = {"suspect": "", "left": "left ", "inapplicable": "blank "}


def inspect(
    context: Context,
    data: Annotated[list[Path], Argument(metavar="DATA", help="Files or a folder.")],
    save: Annotated[Path | None, option("Write the reading, for --config.", "PLAN.toml")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace that file.")] = False,
    model: Annotated[str | None, option(options.MODELS, "NAME", "as DATA suggests")] = None,
    header: options.Header = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    missing: options.Missing = None,
    time: options.Time = None,
    time_format: options.TimeFormat = None,
    by: options.By = None,
    types: options.Types = None,
    rules: options.Rules = None,
    columns: options.Columns = None,
    keep: options.Keep = None,
    ranges: options.Ranges = None,
    max_gap: options.MaxGap = None,
    extrapolate: options.Extrapolate = None,
    add_rows: options.AddRows = False,
    variable: options.Variables = None,
    mask_by: options.MaskBy = None,
    as_json: options.Json = False,
    config: options.Config = None,
) -> None:
    """Show how DATA is read, and what fill would fill or leave."""
    with display.displaying():
        found = abpkit.inspect(**keywords(context))
    if as_json:
        return display.show_json(found)
    if "columns" in found:
        _show_table(found)
    else:
        _show_signals(found)
    if save:
        display.show_paths([save])


def _show_signals(found: dict[str, Any]) -> None:
    rows = [
        ("Model", found["model"]),
        ("Observed as", found["obs"]),
        ("Examples", f"{found['examples']:,} of {' x '.join(map(str, found['shape']))} values"),
        ("Missing", f"{found['missing']:.1%}"),
    ]
    display.show_table(rows + found["findings"])


def _reading(found: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Each part of a reading, with the option that corrects it."""
    rows = [("Model", found["model"], "--model")]
    count = f"{found['rows']:,}"
    if found["first_data_line"]:
        unlined = "listed above the rows" if found["has_names"] else "none"
        rows.append(("Header", f"line {x}" if (x := found["header_line"]) else unlined, "--header"))
        count += f", from line {found['first_data_line']}"
    rows.append(("Rows", count, ""))
    if separator := found["separator"]:
        rows.append(("Separator", _SEPARATORS.get(separator, separator), "--separator"))
        rows.append(("Decimal mark", found["decimal"], "--decimal"))
    pairs = zip(found["time"], found["time_formats"], strict=True)
    time = ", ".join(f"{name} as {form}" if form else name for name, form in pairs)
    step = f"; a step of {found['step']}" * bool(found["step"])
    rows.append(("Time", (time or "none") + step, "--time, --time-format"))
    if found["step"]:
        rows.append(("Series", ", ".join(found["by"]) or "one", "--by"))
        rows.append(("Absent rows", f"{found['absent_rows']:,}", "--add-rows"))
    return rows


def _show_table(found: dict[str, Any]) -> None:
    display.show_table(_reading(found), ("", "reading", "to correct it"))
    echo()
    rows = [
        (x["name"] or f"({place})", x["type"], f"{x['observed']:,}", f"{x['gaps']:,}", _others(x))
        for place, x in enumerate(found["columns"], start=1)
    ]
    display.show_table(rows, ("column", "type", "observed", "to fill", "stays"))
    echo("To change those, see --type, --missing, --range, --columns, --keep and --max-gap.")
    for rule in found["rules"]:
        echo(f"Rule (--no-rules): {rule}")
    for doubt in found["doubts"]:
        echo(f"In doubt: {doubt}")
    for other in found["other_readings"]:
        both = " or ".join(shlex.join(other[name]) for name in ("taken", "other"))
        echo(f"Two readings: {other['doubt']}. Give {both}")


def _others(column: dict[str, Any]) -> str:
    parts = [f"{x['count']:,} {_VERBS[x['state']]}{x['reason']}" for x in column["findings"]]
    unexplained = column["left"] - sum(
        x["count"] for x in column["findings"] if x["state"] == "left"
    )
    return "; ".join(parts + [f"{unexplained:,} left outside the series"] * (unexplained > 0))
