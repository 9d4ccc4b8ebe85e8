"""The exact inferential step of a Gaussian mixture, for examples that have gaps or noise."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from abpkit.data.stack import chunks
from abpkit.model.mixture import GaussianMixture

GAP_COUNTS = (0, 1, 2, 4, 7, 11, 17, 26, 40, 64, 2**30)  # Rows between two are solved together.
USUAL_COMPONENTS = 16  # For the size of a chunk.
LEAST_VARIANCE = 1e-5  # For values that have unit variance.
POINTS_AT_ONCE = 1024  # The products of so many stay in the cache.


class GapGroup(NamedTuple):
    """Rows that have about as many gaps.

    rows: [count]. gaps: [count, width], their columns. is_gap: like it, and 0 where it is padding.
    """

    rows: Tensor
    gaps: Tensor
    is_gap: Tensor


@dataclass(frozen=True)
class IncompleteRows:
    """values, seen: [rows, columns]. The values are zero in the gaps."""

    values: Tensor
    seen: Tensor
    groups: list[GapGroup]

    @classmethod
    def of(cls, values: Tensor, seen: Tensor) -> Self:
        n_gaps = (~seen).sum(1)
        groups = []
        for fewer, most in itertools.pairwise(GAP_COUNTS):
            alike = ((n_gaps > fewer) & (n_gaps <= most)).nonzero()[:, 0]
            width = int(n_gaps[alike].max()) if len(alike) else 1
            for part in chunks(len(alike), USUAL_COMPONENTS * width**2):
                rows = alike[part]
                gaps = seen[rows].byte().argsort(dim=1, stable=True)[:, :width]
                is_gap = (~seen[rows]).gather(1, gaps).float()
                groups.append(GapGroup(rows, gaps, is_gap))
        return cls(values * seen, seen, groups)


@dataclass(frozen=True)
class RowPosterior:
    """The posterior of each row's component and gaps.

    responsibilities: [components, rows]. means: [components, rows, columns].
    covariances: for each group of `rows`, [components, count, width, width].
    energies: [rows], -log p of what is observed, up to a constant.
    """

    rows: IncompleteRows
    responsibilities: Tensor
    means: Tensor
    covariances: list[Tensor]
    energies: Tensor

    @property
    def mean(self) -> Tensor:
        """[rows, columns]."""
        return (self.responsibilities[..., None] * self.means).sum(0)

    @property
    def variances(self) -> Tensor:
        """[components, rows, columns]."""
        variances = torch.zeros_like(self.means)
        for group, covariance in zip(self.rows.groups, self.covariances, strict=True):
            variances[:, group.rows[:, None], group.gaps] = covariance.diagonal(dim1=2, dim2=3)
        return variances

    def draw(self, rng: torch.Generator) -> Tensor:
        """[rows, columns]: a component for each row, and then its gaps."""
        device = self.means.device
        labels = _draw_labels(self.responsibilities.T, rng)
        drawn = self.means[labels, torch.arange(len(labels), device=device)]
        for group, covariances in zip(self.rows.groups, self.covariances, strict=True):
            own = covariances[labels[group.rows], torch.arange(len(group.rows), device=device)]
            padding = (1 - group.is_gap + 1e-6).diag_embed()
            root = torch.linalg.cholesky(own.double() + padding).float()
            white = torch.randn(group.gaps.shape, generator=rng).to(device) * group.is_gap
            drawn[group.rows[:, None], group.gaps] += (root @ white[..., None])[..., 0]
        return drawn


def condition_on_observed(mixture: GaussianMixture, rows: IncompleteRows) -> RowPosterior:
    """The E-step of Ghahramani and Jordan (1994), written with the precision Λ = Σ⁻¹.

    With g the gaps and o the observed columns, and δ = y - μ, each component gives

        y_g | y_o ~ N(μ_g - Λ_gg⁻¹ Λ_go δ_o, Λ_gg⁻¹),

    so only a block as large as the row's gaps is inverted.
    """
    n_columns = mixture.means.shape[1]
    precision = mixture.covariances.double().inverse().float()
    log_determinant = mixture.covariances.double().logdet().float()
    deviations = (rows.values - mixture.means[:, None]) * rows.seen
    gradients = deviations @ precision
    # Twice the negative log density, with the gaps still at the component's mean.
    costs = (gradients * deviations).sum(2)
    costs += (log_determinant - 2 * mixture.weights.log())[:, None]
    covariances = []
    for own, gaps, is_gap in rows.groups:
        block = precision.flatten(1)[:, gaps[:, :, None] * n_columns + gaps[:, None]]
        block = block * (is_gap[:, :, None] * is_gap[:, None]) + (1 - is_gap).diag_embed()
        root = torch.linalg.cholesky(block)
        covariance = torch.cholesky_inverse(root) * is_gap[:, None]
        gradient = gradients[:, own[:, None], gaps] * is_gap
        shift = -(covariance * gradient[:, :, None]).sum(3)
        # Integrating the gaps out moves them to their mode, and adds log det Λ_gg.
        costs[:, own] += (shift * gradient).sum(2) + _log_determinant(root)
        deviations[:, own[:, None], gaps] += shift
        covariances.append(covariance)
    log_joint = -costs / 2
    means = deviations + mixture.means[:, None]
    return RowPosterior(rows, log_joint.softmax(0), means, covariances, -log_joint.logsumexp(0))


def noisy_roots(mixture: GaussianMixture, noise: Tensor | float) -> Tensor:
    """Cholesky's roots of Σ + N, in double precision.

    Here and below, `noise` is the diagonal of N: a variance that broadcasts over the means.
    """
    variances = torch.zeros_like(mixture.means) + noise + LEAST_VARIANCE
    slack = 1e-6 * mixture.covariances.diagonal(dim1=1, dim2=2)  # For rounding.
    diagonal = (variances + slack).double().diag_embed()
    roots: Tensor = torch.linalg.cholesky(mixture.covariances + diagonal)
    return roots


def noisy_costs(mixture: GaussianMixture, points: Tensor, noise: Tensor | float) -> Tensor:
    """[points, components]: -2 log πₖ N(y; μₖ, Σₖ + N), up to a constant.

    It is yᵀΛy - 2 μᵀΛy + a constant for each component, and so two matrix products.
    """
    size = points.shape[1]
    roots = noisy_roots(mixture, noise)
    precision = torch.cholesky_inverse(roots)
    means = mixture.means.double()
    linear = (precision @ means[..., None])[..., 0]
    log_weights = ((mixture.weights + 1e-9) / mixture.weights.sum()).log()
    constant = _log_determinant(roots) + (linear * means).sum(1) - 2 * log_weights
    costs = torch.addmm(constant.float(), points, -2 * linear.T.float())

    # A symmetric form needs only the products of y with half of its circular shifts.
    places = torch.arange(size, device=points.device)
    shifts = torch.arange(size // 2 + 1, device=points.device)
    multiplicity = 2 - (2 * shifts % size == 0).double()
    quadratic = precision[:, places, (places + shifts[:, None]) % size] * multiplicity[:, None]
    quadratic = quadratic.flatten(1).T.float()
    for part, own in zip(points.split(POINTS_AT_ONCE), costs.split(POINTS_AT_ONCE), strict=True):
        shifted = torch.cat([part, part[:, : size // 2]], 1).unfold(1, size, 1)
        own.addmm_((shifted * part[:, None]).flatten(1), quadratic)
    return costs


def classify(
    mixture: GaussianMixture,
    points: Tensor,
    noise: Tensor | float,
    rng: torch.Generator | None = None,
) -> Tensor:
    """[points]: the likeliest components or, given `rng`, a draw from their posterior."""
    costs = noisy_costs(mixture, points, noise)
    if rng is None:
        return costs.min(1).indices
    # The floor keeps the exponentials from denormal numbers, which are many times slower.
    log_odds = (costs.amin(1, keepdim=True) - costs).clamp_(min=-60).div_(2)
    return _draw_labels(log_odds.softmax(1), rng)


def noise_gains(mixture: GaussianMixture, noise: Tensor | float) -> Tensor:
    """[components, values, values]: (Σ + N)⁻¹ N.

    By Wiener's filter, (y - μ) times this is the expected noise in y.
    """
    variances = torch.zeros_like(mixture.means) + noise
    return torch.cholesky_inverse(noisy_roots(mixture, noise)).float() * variances[:, None]


def _draw_labels(probabilities: Tensor, rng: torch.Generator) -> Tensor:
    chance = torch.rand(len(probabilities), 1, generator=rng).to(probabilities.device)
    return (probabilities.cumsum(1)[:, :-1] < chance).sum(1)


def _log_determinant(roots: Tensor) -> Tensor:
    return 2 * roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)
