"""Whether a peer has clearly beaten the model."""

import torch
from torch import Tensor

from abpkit.runtime.distributed import Group
from abpkit.validation.lead import FEWEST_GAPS, lead_interval, sums_by_gap

CLEAR_MARGIN = 0.05  # A peer that has so much less error, beyond chance, wins clearly.
SWEEPING_MARGIN = 0.25  # So does one with so much less, where gaps are too few for an interval.


def peer_wins(ours: Tensor, theirs: Tensor, weights: Tensor, gaps: Tensor, group: Group) -> bool:
    """Whether their errors are less by a margin and beyond chance, and less in square too.

    Each tensor has a number for each withheld value, and `gaps` has that of its gap.
    """
    absolute = torch.stack([ours, theirs], 1).abs().cpu().double()
    weighted = weights.cpu()[:, None] * absolute
    sums = torch.cat(group.all_gather(sums_by_gap(weighted, gaps)))
    our_square, their_square = group.sum((weighted * absolute).sum(0)).tolist()
    our_error, their_error = sums.sum(0).tolist()
    is_ahead = their_error < (1 - CLEAR_MARGIN) * our_error and their_square < our_square
    if len(sums) < FEWEST_GAPS:
        return is_ahead and their_error < (1 - SWEEPING_MARGIN) * our_error
    return is_ahead and lead_interval(sums)[1] < 0
