"""The wild values of a series of maps, which stay in its files and are not learned from."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from abpkit.data.stack import Stack
from abpkit.plan import wild
from abpkit.runtime.errors import AbpWarning

SAMPLED_VALUES = 2**18  # Of each channel.
EXTREMES = 64  # From each end of each block, so that no lone value escapes the sample.
LISTED_DATES = 5


def fences_of(values: Stack) -> Tensor:
    """[2, channels]: the least and the greatest value of each that is not wild."""
    n_channels, *size = values.row_shape
    stride = math.ceil(len(values) * math.prod(size) / SAMPLED_VALUES)
    samples: list[list[Tensor]] = [[] for _ in range(n_channels)]
    for part in values.parts():
        for own, maps in zip(samples, part.unbind(1), strict=True):
            seen = maps[maps.isfinite()]
            own.append(seen[::stride].clone())
            if stride > 1 and len(seen):
                count = min(EXTREMES, len(seen))
                own += [seen.topk(count, largest=end).values for end in (True, False)]
    return torch.tensor([wild.fences(torch.cat(own).numpy()) for own in samples]).T


def without_suspects(
    values: Stack, variables: Sequence[str], date_named: Callable[[int], str], where: str
) -> tuple[Stack, Tensor]:
    """The maps with NaN for their wild values, which a warning names, and each channel's count."""
    low, high = fences_of(values)[..., None, None]
    counts = torch.zeros(len(low), dtype=torch.long)
    by_date: dict[str, Counter[int]] = {}
    examples: dict[str, tuple[float, int, int]] = {}
    first = 0
    for part in values.parts():
        is_wild = (part < low) | (part > high)
        counts += is_wild.sum((0, 2, 3))
        for date, channel in is_wild.flatten(2).any(2).nonzero().tolist():
            places = is_wild[date, channel].nonzero()
            name = variables[channel]
            by_date.setdefault(name, Counter())[first + date] += len(places)
            row, column = places[0].tolist()
            examples.setdefault(name, (float(part[date, channel, row, column]), row, column))
        first += len(part)
    for name, dates in by_date.items():
        message = _complaint(name, dates, date_named, *examples[name])
        warnings.warn(f"{where}: {message}", AbpWarning, stacklevel=1)
    if by_date:
        values = Stack(x.masked_fill((x < low) | (x > high), torch.nan) for x in values.parts())
    return values, counts


def _complaint(
    name: str, dates: Counter[int], named: Callable[[int], str], value: float, row: int, column: int
) -> str:
    listed = ", ".join(map(named, list(dates)[:LISTED_DATES]))
    listed += f" and {len(dates) - LISTED_DATES:,} more" * (len(dates) > LISTED_DATES)
    spelled = str(np.float32(value)).removesuffix(".0")
    count = dates.total()
    return (
        f"{name} has {count:,} value{'s' * (count > 1)} far from all others, in {listed}. "
        f"The first is {spelled}, at row {row + 1} and column {column + 1}. That stays, and is "
        f"not learned from. If it marks a gap, add --missing {spelled}."
    )
