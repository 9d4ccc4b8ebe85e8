"""Mixtures of linear generators for the rows of a table, whose two steps have a closed form.

Each is fitted to its own Bayesian bootstrap of the rows. So their mean is steadier than any one,
and their differences show how unsure the weights are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from abpkit.data.stack import chunks

ROWS_EACH, MOST_COMPONENTS = 50, 16
MEMBERS, WORK = (3, 12), 12 * 4000 * 32**2  # Members · rows · features², at most.
POOLING = 15.0  # A component's covariance leans on that of all as on so many rows.
PLAIN_STEPS, STEPS = 6, 5
_GAPS = (2, 4, 7, 11, 17, 26, 40, 64, 2**30)  # Rows with about as many are solved together.


@dataclass(frozen=True)
class Gapped:
    """values, seen: [rows, features]. groups: rows, the places of their gaps, and which are so."""

    values: Tensor
    seen: Tensor
    groups: list[tuple[Tensor, Tensor, Tensor]]

    @classmethod
    def of(cls, values: Tensor, seen: Tensor) -> "Gapped":
        counts, groups = (~seen).sum(1), []
        for fewer, most in zip((0, *_GAPS), _GAPS, strict=False):
            alike = ((counts > fewer) & (counts <= most)).nonzero()[:, 0]
            width = int(counts[alike].max()) if len(alike) else 1
            for part in chunks(len(alike), MOST_COMPONENTS * width**2):
                places = seen[rows := alike[part]].byte().argsort(dim=1, stable=True)[:, :width]
                groups.append((rows, places, (~seen[rows]).gather(1, places).float()))
        return cls(values * seen, seen, groups)


@dataclass(frozen=True)
class Conditional:
    """shares: [components, rows]. means: [components, rows, features]. covariances: by group."""

    rows: Gapped
    shares: Tensor
    means: Tensor
    covariances: list[Tensor]

    @property
    def variances(self) -> Tensor:
        found = torch.zeros_like(self.means)
        for (rows, places, _), covariance in zip(self.rows.groups, self.covariances, strict=True):
            found[:, rows[:, None], places] = covariance.diagonal(dim1=2, dim2=3)
        return found

    def draw(self, rng: torch.Generator) -> Tensor:
        chance = torch.rand(self.shares.shape[1], generator=rng).to(self.shares.device)
        chosen = (self.shares.cumsum(0)[:-1] < chance).sum(0)
        drawn = self.means[chosen, torch.arange(len(chosen), device=chosen.device)]
        for (rows, places, real), covariance in zip(
            self.rows.groups, self.covariances, strict=True
        ):
            own = covariance[chosen[rows], torch.arange(len(rows), device=rows.device)].double()
            root = torch.linalg.cholesky(own + (1 - real + 1e-6).diag_embed()).float()
            white = torch.randn(places.shape, generator=rng).to(real.device) * real
            drawn[rows[:, None], places] += (root @ white[..., None])[..., 0]
        return drawn


Member = tuple[Tensor, Tensor, Tensor]  # Its components' weights, means and covariances.


def infer(rows: Gapped, member: Member) -> Conditional:
    """Through the precision, so that only a block as large as each row's gaps is inverted."""
    weights, means, covariances = member
    precision, volume = (
        covariances.double().inverse().float(),
        covariances.double().logdet().float(),
    )
    deviations = (rows.values - means[:, None]) * rows.seen
    slopes, found = deviations @ precision, []
    costs = (slopes * deviations).sum(2) + (volume - 2 * weights.log())[:, None]
    for own, places, real in rows.groups:
        block = precision.flatten(1)[:, places[:, :, None] * len(means[0]) + places[:, None]]
        root = torch.linalg.cholesky(
            block * (real[:, :, None] * real[:, None]) + (1 - real).diag_embed()
        )
        found.append(covariance := torch.cholesky_inverse(root) * real[:, None])
        pull = slopes[:, own[:, None], places] * real
        moves = -(covariance * pull[:, :, None]).sum(3)
        costs[:, own] += (moves * pull).sum(2) + 2 * root.diagonal(dim1=2, dim2=3).log().sum(2)
        deviations[:, own[:, None], places] += moves
    return Conditional(rows, (-costs / 2).softmax(0), deviations + means[:, None], found)


def learn(inferred: Conditional, weights: Tensor, floor: Tensor) -> Member:
    """weights: of the rows. floor: the least variance of each feature."""
    shares = inferred.shares * weights + 1e-9
    counts, size = shares.sum(1), inferred.means.shape[2]
    means = (shares[:, None] @ inferred.means)[:, 0] / counts[:, None]
    deviations = inferred.means - means[:, None]
    scatter = (deviations * shares[..., None]).mT @ deviations
    for (rows, places, _), covariance in zip(
        inferred.rows.groups, inferred.covariances, strict=True
    ):
        index = (places[:, :, None] * size + places[:, None]).flatten()
        scatter.flatten(1).index_add_(
            1, index, (covariance * shares[:, rows, None, None]).flatten(1)
        )
    # With few rows for so many features, most of their correlations would be chance.
    pooled = scatter.sum(0) / counts.sum()
    pooled = pooled.lerp(pooled.diagonal().diag(), min(0.5, (size / len(weights)) ** 2))
    covariances = (scatter + POOLING * pooled) / (counts[:, None, None] + POOLING) + floor.diag()
    return (counts + 1) / (counts + 1).sum(), means, (covariances + covariances.mT) / 2


class RowMixtures(nn.Module):
    """It is empty until fitted. Each buffer is [members, components, ...]."""

    weights: Tensor
    means: Tensor
    covariances: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("weights", "means", "covariances"):
            self.register_buffer(name, torch.empty(0))

    @property
    def members(self) -> list[Member]:
        return list(zip(self.weights, self.means, self.covariances, strict=True))

    def _keep(self, members: list[Member]) -> None:
        self.weights, self.means, self.covariances = map(torch.stack, zip(*members, strict=True))

    @staticmethod
    def _bootstraps(rows: Gapped, seed: int) -> Iterator[Tensor]:
        rng = torch.Generator().manual_seed(seed)
        while True:
            yield torch.empty(len(rows.values)).exponential_(generator=rng).to(rows.values.device)

    def fit(self, rows: Gapped, floor: Tensor, rng: torch.Generator) -> Iterator[float]:
        """It yields the share that is done."""
        (count, size), values = rows.values.shape, rows.values
        mean, even = values.sum(0) / rows.seen.sum(0).clamp(min=1), values.new_ones(count)
        plain = infer(rows, (even[:1], mean[None], torch.eye(size, device=values.device)[None]))
        for _ in range(PLAIN_STEPS):
            plain = infer(rows, learn(plain, even, floor))
        components = min(max(count // ROWS_EACH, 1), MOST_COMPONENTS)
        wanted, members = (
            min(max(WORK // (count * size**2), MEMBERS[0]), MEMBERS[1]),
            list[Member](),
        )
        for _, weights in zip(
            range(wanted), self._bootstraps(rows, rng.initial_seed()), strict=False
        ):
            # Each starts from clusters in some of the features, so that the members differ.
            points = plain.means[0] * (torch.rand(size, generator=rng) < 0.6).to(values.device)
            centres = points[torch.randperm(count, generator=rng)[:components]]
            shares = (-torch.cdist(centres, points).square()).softmax(0)
            member = learn(
                Conditional(
                    rows, shares, plain.means.expand(components, -1, -1), plain.covariances
                ),
                weights,
                floor,
            )
            for _ in range(STEPS - 1):
                member = learn(infer(rows, member), weights, floor)
            members.append(member)
            yield len(members) / wanted
        self._keep(members)

    def refit(self, rows: Gapped, floor: Tensor, rng: torch.Generator) -> None:
        """One more step, on the same rows with more of their values."""
        pairs = zip(self.members, self._bootstraps(rows, rng.initial_seed()), strict=False)
        self._keep([learn(infer(rows, member), weights, floor) for member, weights in pairs])
