"""Compare every kernel with its twin, time both, and print a line of JSON for each.

    python -m abpkit_kernels.doctor DEVICE

It is a process of its own, since the interpreter must be chosen before Triton is imported, and
since a kernel that faults takes its process with it.
"""

import importlib.util
import json
import math
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from abpkit_kernels import TWINS, triton_kernels
from abpkit_kernels.cases import cases
from abpkit_kernels.checking import CHECKED_STEPS, TOLERANCE, distance, first_line

TIMED_SECONDS = 0.2


def microseconds(work: Callable[[], object], device: str) -> float:
    """The mean time of a call, after one that warms it up."""

    def drain() -> None:
        if device != "cpu":
            torch.cuda.synchronize(device)

    work()
    drain()
    began = time.perf_counter()
    calls = 0
    while time.perf_counter() - began < TIMED_SECONDS:
        work()
        calls += 1
    drain()
    return 1e6 * (time.perf_counter() - began) / calls


def examine(
    name: str, small: tuple[Any, ...], usual: tuple[Any, ...], device: str
) -> dict[str, Any]:
    """One kernel's error on some `small` arguments, and its time on the `usual` ones."""
    twin = getattr(TWINS, name)
    found: dict[str, Any] = {"name": name, "agrees": None, "error": None, "failure": None}
    found |= {"twin_us": microseconds(partial(twin, *usual), device), "kernel_us": None}
    if importlib.util.find_spec("triton") is None:
        return found
    try:
        kernel = getattr(triton_kernels(), name)
        error = distance(kernel(*small), twin(*small))
        found |= {"agrees": error < TOLERANCE, "error": error if math.isfinite(error) else None}
        if device != "cpu":  # The interpreter's time says nothing of a GPU's.
            found["kernel_us"] = microseconds(partial(kernel, *usual), device)
    except Exception as cause:
        found |= {"agrees": False, "failure": first_line(cause)}
    return found


def main(device: str) -> None:
    os.environ["TRITON_INTERPRET"] = "1" if device == "cpu" else "0"
    sizes = (3, 20, 37) if device == "cpu" else (64, 64, 100)
    small = cases(device, *sizes, chain_steps=CHECKED_STEPS)
    for name, usual in cases(device).items():
        sys.stdout.write(json.dumps(examine(name, small[name], usual, device)) + "\n")
        sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1])
