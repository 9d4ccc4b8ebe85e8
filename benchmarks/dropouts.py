"""Gaps in recordings, beside gap-wise Janssen of order 2048 (Mokrý and Rajmic, 2024).

Ten gaps are cut to digital silence, and `abp fill` has to find them. A score is the mean over the
gaps of the signal-to-distortion ratio within each, in decibels.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import soundfile

import abpkit
from abpkit.kinds.sounds.prediction import Predictor
from common import print_table

MILLISECONDS = (20, 50, 80)
ORDER, CONTEXT = 2048, 4096
KEPT_ITERATIONS = (1, 2, 5, 10, 20)  # The peer gets the best of these for each recording.


def places(sound: np.ndarray, length: int, seed: int) -> list[slice]:
    """One at random in each tenth of the recording, where it is not near to silence."""
    rng = np.random.default_rng(seed)
    offered = np.arange(2 * CONTEXT, len(sound) - 2 * CONTEXT - length, 256)
    levels = np.array([sound[first : first + length].std() for first in offered])
    chosen: list[int] = []
    for own in np.array_split(offered[levels > 0.05 * sound.std()], 10):
        apart = own[own > max(chosen, default=0) + length + CONTEXT]
        chosen += [rng.choice(apart)] if len(apart) else []
    return [slice(first, first + length) for first in chosen]


def ratio(fill: np.ndarray, truth: np.ndarray) -> float:
    return 10 * np.log10((truth**2).sum() / ((fill - truth) ** 2).sum())


def janssen(sound: np.ndarray, gap: slice) -> list[float]:
    """Its ratio after each of some iterations. Like ours, it starts from Burg on the two sides."""
    window = sound[gap.start - CONTEXT : gap.stop + CONTEXT].copy()
    unknown = np.arange(CONTEXT, len(window) - CONTEXT)
    window[unknown] = np.nan
    ratios = []
    for _ in range(KEPT_ITERATIONS[-1]):
        window[unknown] = Predictor.fit(window, ORDER).interpolated(window, unknown)
        ratios.append(ratio(window[unknown], sound[gap]))
    return [ratios[count - 1] for count in KEPT_ITERATIONS]


def trial(path: Path, milliseconds: int) -> tuple[float, float, float]:
    """Our score, the peer's, and our seconds."""
    sound, rate = soundfile.read(path, always_2d=True)
    sound = sound[:, 0]
    gaps = places(sound, rate * milliseconds // 1000, milliseconds)
    damaged = sound.copy()
    for gap in gaps:
        damaged[gap] = 0
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(f"{folder}/a.wav", damaged, rate, "FLOAT")
        began = time.perf_counter()
        filled = soundfile.read(abpkit.fill(f"{folder}/a.wav"))[0]
        seconds = time.perf_counter() - began
    ours = np.mean([ratio(filled[gap], sound[gap]) for gap in gaps])
    return ours, np.mean([janssen(sound, gap) for gap in gaps], 0).max(), seconds


def rows(paths: list[Path]):
    scores = []
    for path in paths:
        own = np.array([trial(path, milliseconds) for milliseconds in MILLISECONDS]).T
        scores.append(own)
        found = abpkit.inspect(path)["missing"]
        yield row(path.stem, own) | {"Found in the whole one": f"{found:.0%}"}
    yield row("Mean", np.mean(scores, 0)) | {"Found in the whole one": ""}


def row(name: str, figures: np.ndarray) -> dict[str, str]:
    spelled = (" / ".join(f"{x:.1f}" for x in own) for own in figures)
    return dict(
        zip(("Recording", "`abp fill`", "Janssen", "Seconds"), (name, *spelled), strict=True)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, nargs="+")
    warnings.simplefilter("ignore", abpkit.AbpWarning)
    print_table(rows(parser.parse_args().recordings))
