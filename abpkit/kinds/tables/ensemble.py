"""EM for an ensemble of Gaussian mixtures over the rows of a table.

Each member is fitted to its own Bayesian bootstrap of the rows (Rubin, 1981). So their mean is
steadier than any one, and their differences show how unsure the weights are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.core.loop import Energy, Steps, Trainer, Visit
from abpkit.core.mixture.inference import IncompleteRows, RowPosterior, condition_on_observed
from abpkit.core.mixture.learning import maximise
from abpkit.core.mixture.model import GaussianMixture
from abpkit.model.mixture import Mixtures
from abpkit.runtime.seeds import stream

ROWS_A_COMPONENT = 15
USUAL_COMPONENTS = 32
MIN_ENSEMBLE = 3
MAX_ENSEMBLE = 24
WORK_BUDGET = 10 * 4000 * 32**2  # Members · rows · features².
REFITS = 2
NARROW = 32  # Fewer features than this save little work.
SHARE_OF_FEATURES = 0.6  # Each member's first clusters are in so many, so that the members differ.


def ensemble_size(n_rows: int, n_features: int) -> int:
    affordable = WORK_BUDGET // (n_rows * max(n_features, NARROW) ** 2)
    return min(max(affordable, MIN_ENSEMBLE), MAX_ENSEMBLE)


def _bootstrap(rows: IncompleteRows, rng: torch.Generator) -> Tensor:
    """A weight for each row."""
    return torch.empty(len(rows.values)).exponential_(generator=rng).to(rows.values.device)


def _energy(posterior: RowPosterior) -> Energy:
    return Energy(posterior.energies.sum(), float(posterior.rows.seen.sum()))


@dataclass(frozen=True)
class GaussianSteps(Steps[RowPosterior]):
    """EM for one Gaussian, from which the mixtures start. floor: each feature's least variance."""

    rows: IncompleteRows
    floor: Tensor
    mixtures: Mixtures

    def infer(self, visit: Visit) -> RowPosterior:
        if not visit.step:
            values = self.rows.values
            mean = values.sum(0) / self.rows.seen.sum(0).clamp(min=1)
            identity = torch.eye(len(mean), device=mean.device)
            self.mixtures.set([GaussianMixture(mean.new_ones(1), mean[None], identity[None])])
        return condition_on_observed(self.mixtures[0], self.rows)

    def learn(self, visit: Visit, inferred: RowPosterior) -> Energy:
        self.mixtures.set([maximise(inferred, torch.ones_like(inferred.energies), self.floor)])
        return _energy(inferred)


@dataclass
class EnsembleSteps(Steps[RowPosterior]):
    """Each visit is a step of EM for one member. Until its first, a member is the one Gaussian.

    settled: is called when the mixtures are to be used as they stand.
    """

    STREAM = "bootstrap"

    rows: IncompleteRows
    floor: Tensor
    mixtures: Mixtures
    n_members: int
    most_components: int
    seed: int
    settled: Callable[[], object]

    def infer(self, visit: Visit) -> RowPosterior:
        if not visit.step:
            self._copy_the_gaussian()
        member = self.mixtures[int(visit.rows)]
        if visit.step < self.n_members:
            return self._first_clusters(member, stream(self.seed, "clusters", visit.step))
        return condition_on_observed(member, self.rows)

    def learn(self, visit: Visit, inferred: RowPosterior) -> Energy:
        index = int(visit.rows)
        row_weights = _bootstrap(self.rows, stream(self.seed, self.STREAM, index))
        members = list(self.mixtures)
        members[index] = maximise(inferred, row_weights, self.floor)
        self.mixtures.set(members)
        return _energy(inferred)

    def settle(self, last: bool) -> None:
        self.settled()

    def _copy_the_gaussian(self) -> None:
        count = min(max(len(self.rows.values) // ROWS_A_COMPONENT, 1), self.most_components)
        gaussian = self.mixtures[0]
        copies = GaussianMixture(
            gaussian.weights.expand(count) / count,
            gaussian.means.expand(count, -1),
            gaussian.covariances.expand(count, -1, -1),
        )
        self.mixtures.set([copies] * self.n_members)

    def _first_clusters(self, member: GaussianMixture, rng: torch.Generator) -> RowPosterior:
        """The Gaussian's posterior, with soft clusters about some rows drawn at random."""
        gaussian = GaussianMixture(member.weights[:1], member.means[:1], member.covariances[:1])
        posterior = condition_on_observed(gaussian, self.rows)
        n_rows, n_features = self.rows.values.shape
        is_used = torch.rand(n_features, generator=rng) < SHARE_OF_FEATURES
        points = posterior.means[0] * is_used.to(self.floor.device)
        centres = points[torch.randperm(n_rows, generator=rng)[: len(member)]]
        return replace(
            posterior,
            responsibilities=(-torch.cdist(centres, points).square()).softmax(0),
            means=posterior.means.expand(len(member), -1, -1),
        )


class _Refitting(EnsembleSteps):
    """The members go on from where they are."""

    STREAM = "refit"

    def infer(self, visit: Visit) -> RowPosterior:
        return condition_on_observed(self.mixtures[int(visit.rows)], self.rows)


def refitted(mixtures: Mixtures, rows: IncompleteRows, floor: Tensor, seed: int) -> Mixtures:
    """A copy of an ensemble after a few more steps of EM, each member on a new bootstrap."""
    members = list(mixtures)
    copy = Mixtures()
    copy.set(members)
    steps = _Refitting(rows, floor, copy, len(members), len(members[0]), seed, lambda: None)
    order = REFITS * list(range(len(members)))
    Trainer(steps, [Visit(n, torch.tensor([x])) for n, x in enumerate(order)]).finish()
    return copy
