"""What the benchmarks share: their options, and Markdown tables."""

import argparse
import re
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np


def options(description: str, data: str | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, nargs="+", help=data)
    parser.add_argument("--minutes", type=float, help="for each model (default: the preset's)")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="for runs and samples")
    return parser.parse_args()


def print_table(rows: Iterable[dict[str, object]]) -> None:
    """Print each row as soon as it is ready."""
    for index, row in enumerate(rows):
        if index == 0:
            print("|", " | ".join(row), "|\n" + "|---" * len(row) + "|")
        cells = [f"{v:.3f}" if isinstance(v, float | np.floating) else str(v) for v in row.values()]
        print("|", " | ".join(cells), "|", flush=True)


def markdown(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), *(row.values() for row in rows)]
    header, *body = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])


def write_section(page: Path, name: str, table: str) -> None:
    """Replace the table that follows the comment `<!-- name -->`."""
    mark = f"<!-- {name} -->\n"
    before, after = page.read_text("utf-8").split(mark)
    page.write_text(before + mark + table + "\n" + re.sub(r"\A(\|.*\n)*", "", after), "utf-8")


def pixel_gradient(pictures: np.ndarray) -> float:
    """The mean absolute difference between neighbours, in [..., height, width, channels]."""
    return float(np.mean([np.abs(np.diff(pictures, axis=axis)).mean() for axis in (-3, -2)]))


# A new process inherits its parent's peak memory, so a small one stands between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=2, check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def timed_fill(source: Path) -> dict[str, object]:
    """`abp fill` in a process of its own, so that the peak memory is that of the job."""
    command = [sys.executable, "-m", "abpkit", "fill", source, "--overwrite"]
    began = time.perf_counter()
    kibibytes = int(subprocess.check_output([sys.executable, "-c", _MEASURE, *command]))
    return {"Seconds": round(time.perf_counter() - began), "Peak GB": kibibytes * 1024 / 1e9}
