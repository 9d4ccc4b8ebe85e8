"""Fill tables as their publishers lay them out, with some values hidden under their own markers.

    python benchmarks/layouts.py DATA/published

The folder's manifest.json says where each file's rows are, and which column to probe. The files
are edited and checked here line by line, without abpkit's own reader.
"""

import argparse
import csv
import json
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np

import abpkit

HIDDEN_SHARE = 0.05
LONGEST_GAP = 4
MOST_ERROR = 1.25  # Times the simple method's.
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")


def spans_in(line, separator):
    """Where each cell of a line lies."""
    if separator == " ":
        return [match.span() for match in re.finditer(r"\S+", line)]
    cell = re.compile(f'(?:"[^"]*(?:""[^"]*)*")?[^{re.escape(separator)}\r\n]*')
    spans = [cell.match(line).span()]
    while line[spans[-1][1] : spans[-1][1] + 1] == separator:
        spans.append(cell.match(line, spans[-1][1] + 1).span())
    return spans


def cells_in(line, separator):
    return [line[start:end] for start, end in spans_in(line, separator)]


def number_in(cell, entry):
    match = _NUMBER.match(cell.strip().strip('"'))
    is_a_gap = cell.strip() in (*entry["gap_markers"], entry["probe"]["gap"])
    return float(match[0].replace(",", ".")) if match and not is_a_gap else np.nan


def rows_to_hide(values, rng):
    """Short runs of known values, away from the ends."""
    is_hidden = np.zeros(len(values), bool)
    while is_hidden.sum() < max(HIDDEN_SHARE * np.isfinite(values).sum(), 6):
        first = rng.integers(2, len(values) - LONGEST_GAP - 2)
        is_hidden[first : first + rng.integers(1, LONGEST_GAP + 1)] = True
        is_hidden &= np.isfinite(values)
    return is_hidden


def simple_error(values, is_hidden, is_ordered):
    """That of a straight line down the column, or of its mean."""
    is_shown = np.isfinite(values) & ~is_hidden
    guesses = np.full(len(values), values[is_shown].mean())
    if is_ordered:
        guesses = np.interp(np.arange(len(values)), np.flatnonzero(is_shown), values[is_shown])
    return np.abs(guesses - values)[is_hidden].mean()


def with_gap(line, entry):
    start, end = spans_in(line, entry["separator"])[entry["probe"]["index"]]
    gap = entry["probe"]["gap"]
    if entry["separator"] == " ":
        while end - start < len(gap) and line[start - 2 : start] == "  ":
            start -= 1
        gap = gap.rjust(end - start)
    return line[:start] + gap + line[end:]


def was_a_gap(cell, entry):
    text = next(csv.reader([cell]), [""])
    markers = {
        marker.strip().strip('"') for marker in (*entry["gap_markers"], entry["probe"]["gap"])
    }
    bare = "".join(text).strip()
    return bare in markers or not bare or bare.removesuffix(".0") in markers


def n_changed(before, after, entry):
    """How many lines differ in anything but their gaps."""
    count = abs(len(before) - len(after))
    for old, new in zip(before, after, strict=False):
        if old != new:
            olds, news = (cells_in(line, entry["separator"]) for line in (old, new))
            pairs = zip(olds, news, strict=False)
            count += len(news) < len(olds) or any(
                a != b and not was_a_gap(a, entry) for a, b in pairs
            )
    return count


def probe_text(entry, source, copy, rng):
    encoding = entry["encoding"].removesuffix("-sig")
    lines = re.findall(r"[^\r\n]*(?:\r\n|\n|\r)|[^\r\n]+", source.read_bytes().decode(encoding))
    index = entry["probe"]["index"]
    rows = range(entry["first_data_line"] - 1, entry["last_data_line"])
    rows = [row for row in rows if len(spans_in(lines[row], entry["separator"])) > index]

    def probed(text):
        return np.array(
            [number_in(cells_in(text[n], entry["separator"])[index], entry) for n in rows]
        )

    values = probed(lines)
    is_hidden = rows_to_hide(values, rng)
    for row in np.array(rows)[is_hidden]:
        lines[row] = with_gap(lines[row], entry)
    encoding = encoding.replace("ascii", "utf-8")
    copy.write_bytes("".join(lines).encode(encoding))
    text = abpkit.fill(copy).read_bytes().decode(encoding)
    after = re.findall(r"[^\r\n]*(?:\r\n|\n|\r)|[^\r\n]+", text)
    return values, is_hidden, probed(after), n_changed(lines, after, entry)


def probe_binary(entry, source, copy, rng):
    import pyreadstat

    kind = {".dta": "dta", ".xpt": "xport", ".sav": "sav"}[source.suffix]
    read, write = (getattr(pyreadstat, f"{verb}_{kind}") for verb in ("read", "write"))
    frame, metadata = read(source, disable_datetime_conversion=True)
    name = frame.columns[entry["probe"]["index"]]
    values = frame[name].to_numpy(float)
    is_hidden = rows_to_hide(values, rng)
    frame[name] = np.where(is_hidden, np.nan, values)
    write(frame, copy, column_labels=metadata.column_labels)
    before, _ = read(copy)
    after, new_metadata = read(abpkit.fill(copy))
    is_changed = (before != after) & before.notna() & (before != "")
    changed = int(is_changed.to_numpy().sum()) + (
        new_metadata.column_labels != metadata.column_labels
    )
    return values, is_hidden, after[name].to_numpy(float), changed


def judge(entry, folder, seed):
    """A verdict on one file, and whether it passed."""
    probe = probe_text if entry["separator"] else probe_binary
    scratch = Path(tempfile.mkdtemp())
    try:
        with warnings.catch_warnings(action="ignore"):
            rng = np.random.default_rng(seed)
            values, is_hidden, fills, changed = probe(
                entry, folder / entry["file"], scratch / entry["file"], rng
            )
    except abpkit.AbpError as error:
        return f"refused: {error}", False
    finally:
        shutil.rmtree(scratch)
    n_left = int(np.isnan(fills[is_hidden]).sum())
    error = np.abs(fills - values)[is_hidden].mean()
    simple = simple_error(values, is_hidden, entry["ordered"])
    verdict = f"error {error:.4g}, simple {simple:.4g}"
    verdict += f", {n_left} left" * bool(n_left) + f", {changed} changed" * bool(changed)
    return verdict, not (n_left or changed) and error <= MOST_ERROR * simple + 1e-9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="Parts of the files' names.")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    entries = json.loads((arguments.folder / "manifest.json").read_text("utf-8"))
    entries = [x for x in entries if any(part in x["file"] for part in arguments.only)]
    n_passed = 0
    for entry in entries:
        verdict, has_passed = judge(entry, arguments.folder, arguments.seed)
        n_passed += has_passed
        print(f"{'ok  ' if has_passed else 'MISS'} {entry['file']}: {verdict}", flush=True)
    print(f"{n_passed} of {len(entries)} came back filled and otherwise unchanged.")


if __name__ == "__main__":
    main()
