"""The energy of a row whose columns each have their own likelihood: PyTorch twin."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

LEAST_SCALE = 0.05  # Of a column's noise, in its standard deviations.
NARROW = 0.02  # Below this width, 1 - exp(-width) loses its digits, and a series is used.


def mixed_energy(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    bounds: Tensor,
    starts: Tensor,
    owners: Tensor,
    widest: int,
) -> tuple[Tensor, Tensor]:
    """Each row's -log p [batch], and its gradient in `prediction`.

    A column with no logits is an ordinal emission: a logistic variable falls within a half-width of
    the target, or anywhere beyond it if that is the column's floor or ceiling. So one formula
    serves real values, counts, ratings and heaps. Any other column is a softmax over its levels.

    prediction: [batch, 2 · columns + logits]: the locations, the raw scales, and the logits.
    target, mask: [batch, columns], or a mask of one column. bounds: [3, columns], the half-widths,
    floors and ceilings. starts: [columns + 1], where each column's logits begin among all.
    owners: [logits], the column of each. widest: the most that any column has.
    """
    count, (half, floor, ceiling) = target.shape[1], bounds
    location, raw, logits = prediction.float().split([count, count, len(owners)], 1)
    seen = torch.ones_like(target, dtype=torch.bool) if mask is None else mask.expand_as(target)
    target, is_word = target.where(seen, 0), starts.diff() > 0

    scale = softplus(raw) + LEAST_SCALE
    low, high = (target - half - location) / scale, (target + half - location) / scale
    measured = seen & ~is_word
    has_low, has_high, width = (
        measured & (target > floor),
        measured & (target < ceiling),
        2 * half / scale,
    )
    inside = (width * (1 - width / 2 + width**2 / 6)).where(width < NARROW, 1 - (-width).exp())
    both = has_low & has_high
    energy = softplus(low) * has_low + softplus(-high) * has_high - inside.log().where(both, 0)
    below, above = low.sigmoid() * has_low, (-high).sigmoid() * has_high
    widening = (width * (1 - inside) / inside).where(both, 0) + above * high - below * low
    slopes = [(above - below) / scale, widening / scale * raw.sigmoid()]

    if widest:
        owner = owners.expand_as(logits)
        peaks = torch.zeros_like(target).scatter_reduce_(
            1, owner, logits, "amax", include_self=False
        )
        shifted = logits - peaks.gather(1, owner)
        totals = torch.zeros_like(target).scatter_add_(1, owner, shifted.exp()).clamp_(min=1)
        levels = torch.arange(len(owners), device=owners.device) - starts[owners]
        counted = seen.gather(1, owner)
        chosen = (target.gather(1, owner) == levels) & counted
        energy = (energy + totals.log() * seen).scatter_add_(1, owner, -shifted * chosen)
        slopes.append(shifted.exp() / totals.gather(1, owner) * counted - chosen.float())
    return energy.sum(1), torch.cat(slopes, 1)
