"""The exact inferential step of a Gaussian mixture, for examples that have gaps or noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from abpkit.core.linalg import invert_many
from abpkit.core.mixture.model import GaussianMixture
from abpkit.core.tensors import chunks

BLOCK_VALUES = 2**15  # For each component. The blocks of so many rows stay in the cache.
LEAST_VARIANCE = 1e-5  # For values that have unit variance.
POINTS_AT_ONCE = 1024  # The products of so many stay in the cache.


class GapGroup(NamedTuple):
    """Rows that have equally many gaps. rows: [count]. gaps: [width, count], their columns."""

    rows: Tensor
    gaps: Tensor

    def entries(self, n_columns: int) -> Tensor:
        """The places of each row's block in a flattened covariance, as [width² · count]."""
        return (self.gaps[:, None] * n_columns + self.gaps).flatten()


class Bounds(NamedTuple):
    """What is known of each gap: it is under its limit if its side is -1, and over it if 1."""

    limits: Tensor
    sides: Tensor


@dataclass(frozen=True)
class IncompleteRows:
    """Rows that have gaps, grouped by how many. Build them with `of`.

    The `values` and `seen` are [rows, columns], and the values are zero in the gaps.

    Examples:
        >>> IncompleteRows.of(torch.ones(1, 2), seen=torch.tensor([[True, False]])).values
        tensor([[1., 0.]])
    """

    values: Tensor
    seen: Tensor
    groups: list[GapGroup]
    bounds: Bounds | None = None

    @classmethod
    def of(cls, values: Tensor, seen: Tensor, bounds: Bounds | None = None) -> Self:
        n_gaps = (~seen).sum(1)
        groups = []
        for width in n_gaps[n_gaps > 0].unique().tolist():
            alike = (n_gaps == width).nonzero()[:, 0]
            for part in chunks(len(alike), width**2, BLOCK_VALUES):
                rows = alike[part]
                gaps = (~seen[rows]).nonzero()[:, 1].view(-1, width)
                groups.append(GapGroup(rows, gaps.T.contiguous()))
        return cls(values.nan_to_num() * seen, seen, groups, bounds)


@dataclass(frozen=True)
class RowPosterior:
    """The posterior of each row's component and gaps.

    responsibilities: [components, rows]. means: [components, rows, columns].
    covariances: for each group of `rows`, [width, width, count, components].
    energies: [rows], -log p of what is observed, up to a constant.
    """

    rows: IncompleteRows
    responsibilities: Tensor
    means: Tensor
    covariances: list[Tensor]
    energies: Tensor

    @property
    def mean(self) -> Tensor:
        """The posterior mean of every value, as [rows, columns]."""
        return (self.responsibilities[..., None] * self.means).sum(0)

    @property
    def variances(self) -> Tensor:
        """The variances within each component, as [components, rows, columns]."""
        variances = torch.zeros_like(self.means)
        for group, covariance in zip(self.rows.groups, self.covariances, strict=True):
            variances[:, group.rows, group.gaps] = covariance.diagonal().permute(1, 2, 0)
        return variances

    def draw(self, rng: torch.Generator) -> Tensor:
        """Draw a component for each row, and then its gaps. The result is [rows, columns]."""
        device = self.means.device
        labels = _draw_labels(self.responsibilities.T, rng)
        drawn = self.means[labels, torch.arange(len(labels), device=device)]
        for (rows, gaps), covariances in zip(self.rows.groups, self.covariances, strict=True):
            own = covariances[:, :, torch.arange(len(rows), device=device), labels[rows]]
            jitter = 1e-6 * torch.eye(len(gaps), device=device)
            roots = torch.linalg.cholesky(own.permute(2, 0, 1).double() + jitter).float()
            white = torch.randn(len(rows), len(gaps), 1, generator=rng).to(device)
            drawn[rows, gaps] += (roots @ white)[..., 0].T
        return drawn


def condition_on_observed(mixture: GaussianMixture, rows: IncompleteRows) -> RowPosterior:
    """The E-step of Ghahramani and Jordan (1994), written with the precision Λ = Σ⁻¹.

    With g the gaps and o the observed columns, and δ = y - μ, each component gives

        y_g | y_o ~ N(μ_g - Λ_gg⁻¹ Λ_go δ_o, Λ_gg⁻¹),

    so only a block as large as the row's gaps is inverted.

    Examples:
        >>> covariances = torch.tensor([[[1.0, 0.5], [0.5, 1.0]]])
        >>> mixture = GaussianMixture(torch.ones(1), torch.zeros(1, 2), covariances)
        >>> y = torch.tensor([[2.0, torch.nan]])
        >>> condition_on_observed(mixture, IncompleteRows.of(y, ~y.isnan())).mean.round()
        tensor([[2., 1.]])
    """
    n_columns = mixture.means.shape[1]
    precision = mixture.covariances.double().inverse().float()
    log_determinant = mixture.covariances.double().logdet().float()
    deviations = (rows.values - mixture.means[:, None]) * rows.seen
    gradients = deviations @ precision
    # Twice the negative log density, with the gaps still at the component's mean.
    costs = (gradients * deviations).sum(2)
    costs += (log_determinant - 2 * mixture.weights.log())[:, None]
    by_entry = precision.flatten(1).T.contiguous()
    covariances = []
    for group in rows.groups:
        own, gaps = group
        blocks = by_entry.index_select(0, group.entries(n_columns))
        covariance, block_log_determinant = invert_many(blocks.unflatten(0, (-1, *gaps.shape)))
        gradient = gradients.permute(1, 2, 0)[own, gaps]
        shift = -(covariance * gradient).sum(1)
        # Integrating the gaps out moves them to their mode, and adds log det Λ_gg.
        costs[:, own] += ((shift * gradient).sum(0) + block_log_determinant).T
        if rows.bounds:
            limits, sides = (part[own, gaps][..., None] for part in rows.bounds)
            limits = limits - mixture.means.T[gaps]
            costs[:, own] -= 2 * _truncate(shift, covariance, limits, sides).T
        deviations[:, own, gaps] = shift.permute(2, 0, 1)
        covariances.append(covariance)
    log_joint = -costs / 2
    means = deviations + mixture.means[:, None]
    return RowPosterior(rows, log_joint.softmax(0), means, covariances, -log_joint.logsumexp(0))


def _truncate(means: Tensor, covariances: Tensor, limits: Tensor, sides: Tensor) -> Tensor:
    """Move normal gaps, in place, to their moments given each bound in turn (Tobit's E-step).

        a = side · (m - limit) / σ,    λ = φ(a) / Φ(a),
        m += side · λ c / σ,    C -= λ (λ + a) c cᵀ / σ²,

    where c is the bounded gap's column of C. It returns [count, components]: Σ log Φ(a).
    """
    log_chance = torch.zeros_like(means[0])
    for gap in sides.flatten(1).any(1).nonzero()[:, 0].tolist():
        is_bounded = sides[gap].abs()
        deviation = covariances[gap, gap].clamp(min=LEAST_VARIANCE).sqrt()
        margin = (sides[gap] * (means[gap] - limits[gap]) / deviation).double()
        log_mass = torch.special.log_ndtr(margin)
        mills = (-margin.square() / 2 - log_mass).exp() / math.sqrt(2 * math.pi)
        narrowing = is_bounded * (mills * (mills + margin)).clamp(0, 0.999).float()
        column = covariances[gap] / deviation
        means += sides[gap] * mills.float() * column
        covariances -= narrowing * column[:, None] * column
        log_chance += is_bounded * log_mass.float()
    return log_chance


def noisy_roots(mixture: GaussianMixture, noise: Tensor | float) -> Tensor:
    """Cholesky's roots of Σ + N, in double precision.

    Here and below, `noise` is the diagonal of N: a variance that broadcasts over the means.
    """
    variances = torch.zeros_like(mixture.means) + noise + LEAST_VARIANCE
    slack = 1e-5 * mixture.covariances.diagonal(dim1=1, dim2=2)  # For rounding.
    diagonal = (variances + slack).double().diag_embed()
    roots: Tensor = torch.linalg.cholesky(mixture.covariances + diagonal)
    return roots


def noisy_costs(mixture: GaussianMixture, points: Tensor, noise: Tensor | float) -> Tensor:
    """The costs -2 log πₖ N(y; μₖ, Σₖ + N) up to a constant, as [points, components].

    A cost is yᵀΛy - 2 μᵀΛy + a constant for each component, and so two matrix products.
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
    scratch = points.new_empty(POINTS_AT_ONCE, len(shifts), size)
    for part, own in zip(points.split(POINTS_AT_ONCE), costs.split(POINTS_AT_ONCE), strict=True):
        shifted = torch.cat([part, part[:, : size // 2]], 1).unfold(1, size, 1)
        products = torch.mul(shifted, part[:, None], out=scratch[: len(part)])
        own.addmm_(products.flatten(1), quadratic)
    return costs


def classify(
    mixture: GaussianMixture,
    points: Tensor,
    noise: Tensor | float,
    rng: torch.Generator | None = None,
) -> Tensor:
    """The likeliest component of each point or, given `rng`, a draw from its posterior."""
    costs = noisy_costs(mixture, points, noise)
    if rng is None:
        return costs.min(1).indices
    # The floor keeps the exponentials from denormal numbers, which are many times slower.
    log_odds = (costs.amin(1, keepdim=True) - costs).clamp_(min=-60).div_(2)
    return _draw_labels(log_odds.softmax(1), rng)


def noise_gains(mixture: GaussianMixture, noise: Tensor | float) -> Tensor:
    """The gains (Σ + N)⁻¹ N, as [components, values, values].

    By Wiener's filter, (y - μ) times this is the expected noise in y.
    """
    variances = torch.zeros_like(mixture.means) + noise
    return torch.cholesky_inverse(noisy_roots(mixture, noise)).float() * variances[:, None]


def _draw_labels(probabilities: Tensor, rng: torch.Generator) -> Tensor:
    chance = torch.rand(len(probabilities), 1, generator=rng).to(probabilities.device)
    return (probabilities.cumsum(1)[:, :-1] < chance).sum(1)


def _log_determinant(roots: Tensor) -> Tensor:
    return 2 * roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)
