"""The exact learning step of a Gaussian mixture: the M-step of EM."""

from dataclasses import replace

import torch
from torch import Tensor

from abpkit.core.mixture.inference import RowPosterior
from abpkit.core.mixture.model import GaussianMixture

POOLED_ROWS = 0.35  # A component's covariance leans on that of all as on so many rows a column.
LEAST_SIGNAL = 0.02  # In any direction, as a share of the noise.


def maximise(posterior: RowPosterior, row_weights: Tensor, floor: Tensor) -> GaussianMixture:
    """The M-step of Ghahramani and Jordan (1994), with covariances that borrow from each other.

        Nₖ = Σₙ wₙ rₖₙ,    μₖ = Σₙ wₙ rₖₙ mₖₙ / Nₖ,
        Sₖ = Σₙ wₙ rₖₙ ((mₖₙ - μₖ)(mₖₙ - μₖ)ᵀ + Cₖₙ)

    r, m and C are the posterior's responsibilities, means and covariances.
    The `row_weights` are w, [rows]. The `floor` is the least variance of each column.

    Examples:
        >>> from abpkit.core import IncompleteRows, condition_on_observed
        >>> y = torch.tensor([[1.0], [3.0]])
        >>> start = GaussianMixture(torch.ones(1), torch.zeros(1, 1), torch.ones(1, 1, 1))
        >>> posterior = condition_on_observed(start, IncompleteRows.of(y, ~y.isnan()))
        >>> maximise(posterior, torch.ones(2), floor=torch.zeros(1)).means
        tensor([[2.]])
    """
    n_rows, n_columns = posterior.means.shape[1:]
    weights = posterior.responsibilities * row_weights + 1e-9
    counts = weights.sum(1)
    means = (weights[:, None] @ posterior.means)[:, 0] / counts[:, None]
    deviations = posterior.means - means[:, None]
    scatter = (deviations * weights[..., None]).mT @ deviations
    from_gaps = scatter.new_zeros(n_columns**2, len(counts))
    for group, covariance in zip(posterior.rows.groups, posterior.covariances, strict=True):
        weighted = covariance * weights.T[group.rows]
        from_gaps.index_add_(0, group.entries(n_columns), weighted.flatten(0, 2))
    scatter += from_gaps.T.reshape(scatter.shape)

    # With few rows for so many columns, most of their correlations would be chance.
    shrinkage = min(0.5, (n_columns / n_rows) ** 2)
    pooled = scatter.sum(0) / counts.sum()
    pooled = pooled.lerp(pooled.diagonal().diag(), shrinkage)
    n_pooled = POOLED_ROWS * (n_columns + 2)
    covariances = (scatter + n_pooled * pooled) / (counts[:, None, None] + n_pooled)
    covariances = (covariances + covariances.mT) / 2 + floor.diag()
    return GaussianMixture((counts + 1) / (counts + 1).sum(), means, covariances)


def blend(old: GaussianMixture, new: GaussianMixture, rate: float) -> GaussianMixture:
    """A step of online EM (Cappé and Moulines): move the sufficient statistics towards new ones."""
    weights = old.weights.lerp(new.weights, rate)
    share = (rate * new.weights / (weights + 1e-9))[:, None]
    shift = new.means - old.means
    # The law of total variance: within the two, plus between their means.
    within = old.covariances.lerp(new.covariances, share[..., None])
    between = (share * (1 - share) * shift)[:, :, None] * shift[:, None]
    return GaussianMixture(weights, old.means + share * shift, within + between)


def without_noise(noisy: GaussianMixture, noise: Tensor) -> GaussianMixture:
    """The mixture of clean points, from that of noisy ones: Σ - N, kept positive.

    noise: the diagonal of N, which broadcasts over the means.
    """
    deviation = noise.expand_as(noisy.means).sqrt()
    scales = deviation[:, :, None] * deviation[:, None]
    eigenvalues, axes = torch.linalg.eigh(noisy.covariances / scales)
    signal = (eigenvalues - 1).clamp(min=LEAST_SIGNAL)
    return replace(noisy, covariances=scales * (axes * signal[:, None] @ axes.mT))
