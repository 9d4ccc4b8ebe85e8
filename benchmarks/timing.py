"""Time things side by side, so that a machine's changing speed touches them alike."""

import statistics
import time
from collections.abc import Callable

import torch


def seconds(work: Callable[[], object]) -> float:
    _drain()
    began = time.perf_counter()
    work()
    _drain()
    return time.perf_counter() - began


def _drain() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def interleaved(contenders: dict[str, Callable[[], float]], rounds: int = 3) -> dict[str, float]:
    """The median of what each returns, over rounds in which each has one turn."""
    turns = [{name: measure() for name, measure in contenders.items()} for _ in range(rounds)]
    return {name: statistics.median(turn[name] for turn in turns) for name in contenders}


def row(work: str, beside: str, measured: str) -> dict[str, str]:
    return {"Work": work, "Beside": beside, "Measured": measured}
