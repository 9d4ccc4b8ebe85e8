"""This version beside an earlier release, with the same seed and epochs, on each kind's example.

pip install --no-deps --target EARLIER path/to/a/clone/of/that/release
python benchmarks/releases.py EARLIER
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from common import print_table

JOBS = {
    "object": "--obs masked:p0.9 --size 32 --epochs 4",
    "texture": "--obs masked:p0.3 --size 96 --epochs 20",
    "sound": "--obs masked:p0.3 --epochs 4",
    "dynamic": "--obs masked:p0.3 --size 32 --epochs 20",
    "linear": "--obs masked:p0.3 --epochs 200",
    "vector": "--obs masked:p0.3 --epochs 100",
    "table": "--epochs 5",
    "timeseries": "--epochs 4",
    "grid": "--epochs 20",
    "scan": "--obs fourier:simulate=4 --size 48 --epochs 8",
}


class Outcome(NamedTuple):
    error: float
    seconds: float


def train(site: Path | None, arguments: list[str]) -> Outcome:
    """Run `abp train` from a folder of packages, or else as it is installed."""
    environment = os.environ | ({"PYTHONPATH": str(site.resolve())} if site else {})
    command = [sys.executable, "-m", "abpkit", "train", *arguments, "--json"]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        return Outcome(json.loads(done.stdout)["evaluation"]["mae"], time.perf_counter() - began)


def rows(earlier: Path, models: list[str], job: str | None) -> Iterator[dict[str, object]]:
    """The two run at once, on a thread each, so that a machine's changing speed touches both."""
    os.environ["OMP_NUM_THREADS"] = "1"
    for model in models:
        arguments = ["--model", model, *shlex.split(job or JOBS[model])]
        with ThreadPoolExecutor(2) as pool:
            old, new = pool.map(train, (earlier, None), (arguments, arguments))
        yield {
            "Model": model,
            "Error, as a share of the earlier": f"{new.error / old.error:.4f}",
            "Time, likewise": new.seconds / old.seconds,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="the folder that it is installed in")
    parser.add_argument("--models", nargs="+", default=list(JOBS))
    parser.add_argument("--job", help="other arguments for abp train, with any path in full")
    given = parser.parse_args()
    print_table(rows(given.earlier, given.models, given.job))
