"""An interval for one method's lead over another, by resampling whole gaps.

The values of one gap err together, so it is gaps that count as independent, and not values.
"""

import math

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.
import torch
from torch import Tensor

from abpkit.runtime.seeds import stream
from abpkit.validation.evaluation import WORST_LEAD

TAIL = 0.025  # On each side of a 95% interval.
RESAMPLES = 2000
FEWEST_GAPS = 6  # A coin wins five in a row more often than the tail allows.
MOST_GROUPS = 500  # More gaps are dealt into so many groups, each of which stays whole.


def gap_numbers(hidden: Tensor) -> Tensor:
    """For each value of [examples, channels, ...], the number of the gap that it is in.

    Values are of one gap if they touch within an example. Those of a row are all of one gap.
    """
    if hidden.ndim == 2:
        return torch.arange(len(hidden), device=hidden.device)[:, None].expand_as(hidden)
    places = hidden.any(1).cpu().numpy()
    neighbours = np.zeros((3,) * places.ndim, bool)
    neighbours[1] = scipy.ndimage.generate_binary_structure(places.ndim - 1, 1)
    numbers = torch.from_numpy(scipy.ndimage.label(places, neighbours)[0])
    return numbers.to(hidden.device)[:, None].expand_as(hidden)


def sums_by_gap(errors: Tensor, gaps: Tensor) -> Tensor:
    """The [gaps, methods] sums of some [values, methods] errors. `gaps` numbers each value."""
    distinct, places = gaps.cpu().unique(return_inverse=True)
    sums = torch.zeros(len(distinct), errors.shape[1], dtype=torch.float64)
    return sums.index_add_(0, places, errors.cpu().double())


def lead_interval(sums: Tensor) -> tuple[float, float]:
    """A 95% interval for 1 - Σ ours / Σ theirs, from those two errors in each gap, as [gaps, 2].

    It is a percentile bootstrap, whose tails are those of Student's t so that it holds for few
    gaps too (Hesterberg, 2015). With very few, it always reaches zero.
    """
    if len(sums) < 2:
        return WORST_LEAD, 1.0
    groups = sums_by_gap(sums, torch.arange(len(sums)) % MOST_GROUPS)
    count = len(groups)
    picks = torch.randint(count, (RESAMPLES, count), generator=stream(0, "lead"))
    ours, theirs = groups[picks].sum(1).unbind(1)
    leads = (1 - ours / theirs).nan_to_num(0.0).clamp(min=WORST_LEAD)
    deviations = math.sqrt(count / (count - 1)) * scipy.special.stdtrit(count - 1, TAIL)
    tail = float(scipy.special.ndtr(deviations))
    low, high = leads.quantile(leads.new_tensor([tail, 1 - tail])).tolist()
    if count < FEWEST_GAPS:
        return min(low, 0.0), max(high, 0.0)
    return low, high
