"""How time and memory grow with the work. Each run has its own process, for its peak memory."""

import multiprocessing
import re
import resource
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import abpkit
import picture_sets
from timing import interleaved, row, seconds

FEW, MANY = 10_000, 100_000
SMALL, LARGE = 1024, 4096


def _with_peak(job: Callable[[], float]) -> tuple[float, int]:
    result = job()
    if sys.platform == "linux":  # There, getrusage would count the parent's peak too.
        return result, 1024 * int(
            re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        )
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _apart(job: Callable[[], float], peaks: dict[int, int], key: int) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, peak = pool.submit(_with_peak, job).result()
    peaks[key] = max(peak, peaks.get(key, 0))
    return result


def _epoch(file: Path) -> float:
    abpkit.train(file, epochs=1, out=file.with_suffix(""), overwrite=True)
    return abpkit.info(file.with_suffix(""))["seconds"]


def pictures(data: Path | None, scratch: Path) -> Iterator[dict[str, str]]:
    drawings, peaks, jobs = picture_sets.built_in(data), {}, {}
    for count in (FEW, MANY):
        file = scratch / f"{count}.npy"
        array = np.lib.format.open_memmap(file, "w+", np.uint8, (count, *drawings.shape[1:]))
        for turn, part in enumerate(array.reshape(-1, *drawings.shape)):
            part[:] = np.roll(drawings, divmod(turn, 10), (1, 2))
        array.flush()
        jobs[count] = partial(_apart, partial(_epoch, file), peaks, count)
    before, many, after = jobs[FEW](), jobs[MANY](), jobs[FEW]()
    work = "An epoch on 100,000 pictures"
    yield row(work, "10,000", f"{2 * many / (before + after):.1f}× the time")
    grown = f"{(peaks[MANY] - peaks[FEW]) / 1e9:+.2f} GB, from {peaks[FEW] / 1e9:.2f}"
    yield row("The peak memory of that `train`", "10,000", grown)


def _synthesis(run: Path, side: int) -> float:
    synthesize = partial(abpkit.synthesize, abpkit.load(run), out=run / "sample.png")
    synthesize(size=64)  # Else the small run would carry the cost of a first call.
    return seconds(partial(synthesize, size=side))


def texture(data: Path | None, scratch: Path) -> Iterator[dict[str, str]]:
    run, peaks = scratch / "texture", {}
    abpkit.train(model="texture", epochs=10, out=run)
    jobs = {n: partial(_apart, partial(_synthesis, run, n), peaks, n) for n in (SMALL, LARGE)}
    times = interleaved(jobs, rounds=2)
    measured = f"{times[LARGE] / times[SMALL]:.1f}× the time, in {peaks[LARGE] / 1e9:.2f} GB"
    yield row("A texture of 4096×4096", "1024×1024", measured)
