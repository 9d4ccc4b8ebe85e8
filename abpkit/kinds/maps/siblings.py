"""What the other variables or levels say of one, at the same place and date.

Their residuals r are taken to be jointly normal. Given those of its observed siblings S,

    E[r_c | r_S] = C_cS C_SS⁻¹ r_S,

which explains the share C_cS C_SS⁻¹ C_Sc / C_cc of its variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

MOST_SIBLINGS = 3
RIDGE = 0.02
FEW_PAIRS = 50  # With only so many values in common, a correlation counts for half.


@dataclass(frozen=True)
class Told:
    """[dates, height, width]. residual: as the siblings foretell it. share: of its variance."""

    residual: Tensor
    share: Tensor


def covariance_of(residuals: Tensor, seen: Tensor) -> Tensor:
    """[channels, channels], from [channels, values]. Each pair has the values that both observe."""
    weights = seen.float()
    residuals = residuals * weights
    counts = weights @ weights.T
    squares = residuals.square() @ weights.T
    correlations = (residuals @ residuals.T) / (squares * squares.T).sqrt().clamp(min=1e-12)
    correlations = (correlations * counts / (counts + FEW_PAIRS)).fill_diagonal_(1)
    # Pairs from different values need not make a covariance together.
    strengths, directions = torch.linalg.eigh(correlations)
    correlations = (directions * strengths.clamp(min=0)) @ directions.T
    deviations = (squares.diagonal() / counts.diagonal().clamp(min=1)).sqrt().clamp(min=1e-6)
    return correlations * torch.outer(deviations, deviations)


def told_of(
    channel: int, covariance: Tensor, residuals: Sequence[Tensor], seen: Sequence[Tensor]
) -> Told:
    """residuals, seen: for each channel, [dates, height, width]. A residual is 0 where not seen."""
    deviations = covariance.diagonal().sqrt()
    correlations = covariance / torch.outer(deviations, deviations)
    likeness = correlations[channel].abs()
    likeness[channel] = -1
    siblings = likeness.argsort(descending=True, stable=True)[: min(MOST_SIBLINGS, len(seen) - 1)]

    # A row for each pattern of observed siblings.
    bits = 2 ** torch.arange(len(siblings), device=siblings.device)
    present = (torch.arange(2 ** len(siblings), device=bits.device)[:, None] & bits).bool().float()
    among = correlations[siblings][:, siblings] * present[:, None] * present[:, :, None]
    towards = correlations[channel, siblings] * present
    ridge = RIDGE * torch.eye(len(siblings), device=bits.device)
    slopes = torch.linalg.solve(among + ridge, towards)
    shares = (slopes * towards).sum(1).clamp(0, 1)
    slopes = slopes * deviations[channel] / deviations[siblings]

    others = siblings.tolist()
    pattern = torch.stack([seen[other] * 2**n for n, other in enumerate(others)]).sum(0)
    terms = [slopes[pattern, n] * residuals[other] for n, other in enumerate(others)]
    return Told(torch.stack(terms).sum(0), shares[pattern])
