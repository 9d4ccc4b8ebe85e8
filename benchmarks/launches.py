"""The launches of a training step, with and without `--compile`, counted on a CPU.

Each operation that a GPU would launch counts as one. So does a kernel, and a replayed graph.
"""

import statistics
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from unittest import mock

from torch.utils._python_dispatch import _disable_current_modes

import abpkit
from abpkit.learning.stage import Stage
from abpkit.runtime import devices, graphs
from abpkit_kernels import TWINS
from common import print_table
from fused import Counter

COUNTED_STEPS = 20  # One whole cycle of the optimiser's bases.
JOBS = {
    "object": {"model": "object", "obs": "masked:p0.9", "size": 32, "batch_size": 16},
    "texture": {"model": "texture", "size": 64},
    "sound": {"model": "sound"},
    "dynamic": {"model": "dynamic", "size": 32},
    "linear": {"model": "linear"},
    "vector": {"model": "vector"},
    "vector, 30 Langevin steps": {"model": "vector", "sampler": "langevin", "steps": 30},
}


def launches(options: dict[str, object]) -> float:
    """The mean over some steps, once Z has begun to move and any graph is built."""
    counter = Counter()
    counts = []
    step = Stage.step

    def as_one(function: Callable) -> Callable:
        def launch(*arguments: object) -> object:
            counter.launches += 1
            with _disable_current_modes():
                return function(*arguments)

        return launch

    def counted(stage: Stage, visit: abpkit.core.Visit) -> object:
        if stage.schedule.name != "generator" or visit.step < 4:
            return step(stage, replace(visit, holds=False))
        if len(counts) == COUNTED_STEPS:
            raise TimeoutError
        counter.launches = 0
        with counter:
            energy = step(replace(stage, extras=()), replace(visit, holds=False))
        counts.append(counter.launches)
        return energy

    kernels = replace(TWINS, **{name: as_one(twin) for name, twin in TWINS.operations().items()})
    with (
        mock.patch.object(devices, "TWINS", kernels),
        mock.patch.object(devices, "_cpu_has_bfloat16", lambda: False),  # Its casts would count.
        mock.patch.object(graphs, "BACKEND", "eager"),
        mock.patch.object(graphs.Graph, "__call__", as_one(graphs.Graph.__call__)),
        mock.patch.object(Stage, "step", counted),
        suppress(TimeoutError),
    ):
        abpkit.train(epochs=200, device="cpu", **options)
    return statistics.mean(counts)


def rows() -> Iterator[dict[str, object]]:
    for name, options in JOBS.items():
        eager, compiled = (round(launches(options | {"compile": x})) for x in (False, True))
        yield {"Model": name, "Launches": eager, "With `--compile`": compiled}


if __name__ == "__main__":
    print_table(rows())
