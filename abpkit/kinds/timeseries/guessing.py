"""A first guess at the gaps, from which learning and inference start."""

from dataclasses import replace

import torch
from torch import Tensor

from abpkit.core.autoregression.model import Paths
from abpkit.signals.interpolation import GapEnds, linear_in_time

LONG_GAP = 100  # In steps. Over a longer one, a straight line would teach that nothing happens.
FITTED_STEPS = 4096
MOST_HELPERS = 32
RIDGE = 0.05


def first_guess(paths: Paths, times: Tensor, n_stations: int) -> Paths:
    """Straight lines. A station that never has a feature takes the mean of those that do."""
    lines = linear_in_time(paths.values, paths.seen, times, paths.ages)
    _bridge_long_gaps(lines, paths, times)
    has_any = paths.seen.any(0).view(-1, n_stations)
    if not has_any.all():
        lines = lines.unflatten(1, (-1, n_stations))
        others = lines.sum(2, keepdim=True) / has_any.sum(1, keepdim=True).clamp(min=1)
        lines = lines.where(has_any, others).flatten(1)
    return replace(paths, values=lines)


def _bridge_long_gaps(lines: Tensor, paths: Paths, times: Tensor) -> None:
    """Bend the lines there to a regression on other features. Its residual fades from the ends."""
    gaps = GapEnds.of(paths.seen)
    is_long = gaps.lengths > LONG_GAP
    helpers = lines.index_put((gaps.steps[is_long], gaps.columns[is_long]), lines.new_zeros(()))
    distances = torch.minimum(
        (gaps.steps - gaps.before).masked_fill(gaps.before < 0, len(lines)),
        (gaps.after - gaps.steps).masked_fill(gaps.after == len(lines), len(lines)),
    )
    for feature in gaps.columns[is_long].unique().tolist():
        seen = paths.seen[:, feature]
        if seen.sum() > LONG_GAP:
            fitted = _regressed(paths, helpers, feature)
            residual = linear_in_time(lines[:, feature] - fitted, seen, times, paths.ages)
            own = is_long & (gaps.columns == feature)
            steps = gaps.steps[own]
            fading = (-distances[own] / LONG_GAP).exp()
            lines[steps, feature] = fitted[steps] + fading * residual[steps]


def _regressed(paths: Paths, helpers: Tensor, feature: int) -> Tensor:
    """A feature's ridge regression on the known factors and on those most like it, by step."""
    steps = paths.seen[:, feature].nonzero()[:, 0]
    steps = steps[:: 1 + len(steps) // FITTED_STEPS]
    target = paths.values[steps, feature]
    likeness = (target @ helpers[steps]).abs()
    likeness[feature] = -1
    chosen = likeness.argsort(descending=True, stable=True)[: min(MOST_HELPERS, len(likeness) - 1)]
    design = torch.cat([paths.known, helpers[:, chosen]], 1)
    fitted = design[steps]
    ridge = RIDGE * len(steps) * torch.eye(design.shape[1], device=design.device)
    weights: Tensor = torch.linalg.solve(fitted.T @ fitted + ridge, fitted.T @ target)
    return design @ weights
