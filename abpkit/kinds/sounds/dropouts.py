"""Find dropouts: runs of digital silence that cut into a sound. True silence is faded into."""

import numpy as np

from abpkit.kinds.sounds.prediction import runs_of
from abpkit.runtime.arrays import Array

SHORTEST = 16  # In samples. A quiet sound may rest at zero for fewer.
EDGE, BEFORE_THE_EDGE = 0.002, 0.02  # In seconds.
LEAST_STEPS = 3.0  # A sound must be so many of its finest steps loud, for zeros to be no accident.
ABRUPT = 0.15  # At its edge, a sound that is cut off is at least so loud, beside just before.
ALIKE = 0.01  # The least ratio of the loudness on the two sides.
LONG = 0.25  # In seconds. Editors leave longer silences between quiet ends,
LOUD = 0.1  # so there both must be so loud, beside the whole.
MOST_SILENT = 0.4  # With a larger share of them, silences are a signal's own, as between beeps.
BLOCK = 2**22


def runs_where(sound: Array, is_silent: bool) -> Array:
    """[runs, 2]: those of one channel's zeros or else of its gaps, found a block at a time."""
    found = []
    for first in range(0, len(sound), BLOCK):
        block = np.ma.getdata(sound[first : first + BLOCK])
        is_gap = np.ma.getmaskarray(sound[first : first + BLOCK]) | (block != block)
        found.append(first + runs_of(block == _zero_of(sound) if is_silent else is_gap))
    return merged(np.concatenate(found))


def merged(runs: Array) -> Array:
    """Some [runs, 2], in order, with those joined that touch or overlap."""
    runs = runs[runs[:, 0].argsort(kind="stable")]
    ends = np.maximum.accumulate(runs[:, 1])
    begins = np.append(True, runs[1:, 0] > ends[:-1])[: len(runs)]
    return np.column_stack([runs[begins, 0], ends[np.roll(begins, -1)]])


def _zero_of(sound: Array) -> int:
    return 2 ** (8 * sound.itemsize - 1) if sound.dtype.kind == "u" else 0


def _loudness(samples: Array) -> float:
    return float(np.sqrt(np.square(samples).mean()))


def find_dropouts(sound: Array, rate: int) -> Array:
    """[dropouts, 2]: the start and the end of each in one channel, in samples."""
    runs = runs_where(sound, is_silent=True)
    runs = runs[(np.diff(runs)[:, 0] >= SHORTEST) & (runs[:, 0] > 0) & (runs[:, 1] < len(sound))]
    zero = _zero_of(sound)
    usual = _loudness(np.asarray(sound[:: 1 + len(sound) // BLOCK], float) - zero)
    reach = max(round(BEFORE_THE_EDGE * rate), SHORTEST)
    is_cut = np.zeros(len(runs), bool)
    for index, (start, end) in enumerate(runs.tolist()):
        sides = sound[max(start - reach, 0) : start][::-1], sound[end : end + reach]
        before, after = (_edge(np.asarray(side, float) - zero, rate) for side in sides)
        least = LOUD * usual if end - start > LONG * rate else ALIKE * max(before, after)
        is_cut[index] = min(before, after) > least
    return runs[is_cut & (np.diff(runs[is_cut]).sum() < MOST_SILENT * len(sound))]


def _edge(side: Array, rate: int) -> float:
    """The loudness where a sound meets a silence at its first sample, or 0 if it has faded."""
    edge = _loudness(side[: max(round(EDGE * rate), SHORTEST)])
    finest = np.diff(np.unique(np.append(side, 0))).min()
    return edge if edge >= max(LEAST_STEPS * finest, ABRUPT * _loudness(side)) else 0.0
