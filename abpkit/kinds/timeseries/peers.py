"""The usual ways to fill the gaps of a log."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.autoregression.model import Paths
from abpkit.signals.interpolation import linear_in_time, moving_sum

LINEAR = "linear interpolation"
SEASONAL = "seasonal interpolation"
CYCLES = (1, 2, 4, 8, 16, 64)  # On either side of a gap, over which its season may be averaged.


def straight_lines(paths: Paths, times: Tensor) -> Tensor:
    return linear_in_time(paths.values, paths.seen, times, paths.ages)


def seasonal_lines(
    paths: Paths, times: Tensor, period: int, reaches: Iterable[float]
) -> Iterator[Tensor]:
    """Take the season out, draw straight lines, and put it back, as imputeTS's `na_seadec` does.

    The season is the mean of what a moving average leaves, over so many cycles on either side.
    """
    line = straight_lines(paths, times)
    counts = moving_sum(torch.ones_like(line[:, :1]), period // 2)
    anomalies = (line - moving_sum(line, period // 2) / counts) * paths.seen

    def over_cycles(values: Tensor, reach: float) -> Tensor:
        cycles = functional.pad(values, (0, 0, 0, -len(values) % period)).unflatten(0, (-1, period))
        return moving_sum(cycles, int(reach)).flatten(0, 1)[: len(values)]

    for reach in reaches:
        season = over_cycles(anomalies, reach)
        season /= over_cycles(paths.seen.float(), reach).clamp_(min=1)
        yield season.add_(linear_in_time(line - season, paths.seen, times, paths.ages))
