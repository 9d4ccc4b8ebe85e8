"""The rows of a table as the real vectors that a Gaussian mixture describes, and back.

A row's features are its numbers, and then an indicator for each common level of its words.
A belief about a row is its expected numbers, and then the probability of every level.
"""

from typing import Self

import torch
from torch import Tensor

from abpkit.columns.likelihood import MixedLikelihood
from abpkit.core.mixture.inference import (
    Bounds,
    IncompleteRows,
    RowPosterior,
    condition_on_observed,
)
from abpkit.core.mixture.model import GaussianMixture
from abpkit.data.measurements import Measurements
from abpkit.model.observation import Observation

MOST_FEATURES = 200  # A mixture's covariances grow with their square. A network takes more.
COMMON_LEVELS = 16  # Of a column. Any rarer ones are taken together.
LEAST_NUMBER_VARIANCE = 1e-4
LEAST_LEVEL_VARIANCE = 0.03


class Features:
    def __init__(self, likelihood: MixedLikelihood) -> None:
        self.likelihood = likelihood
        owners = likelihood.owners
        # Each level's place in its column, where the commonest comes first.
        self._places = torch.arange(len(owners), device=owners.device) - likelihood.starts[owners]
        # A column's last level follows from the others.
        n_levels = likelihood.starts.diff()[owners]
        self._is_featured = self._places < (n_levels - 1).clamp(max=COMMON_LEVELS)
        self._is_number = ~likelihood.is_word
        self.n_numbers = int(self._is_number.sum())
        self.n_levels = int(self._is_featured.sum())

    @classmethod
    def of(cls, observation: Observation) -> Self:
        assert isinstance(observation.likelihood, MixedLikelihood)
        return cls(observation.likelihood)

    def __len__(self) -> int:
        return self.n_numbers + self.n_levels

    @property
    def floor(self) -> Tensor:
        """The least variance of each feature."""
        floor = torch.full((len(self),), LEAST_LEVEL_VARIANCE, device=self._places.device)
        is_one_hot = self.likelihood.is_one_hot[self._is_number]
        floor[: self.n_numbers].masked_fill_(~is_one_hot, LEAST_NUMBER_VARIANCE)
        return floor

    @property
    def owners(self) -> Tensor:
        """The column of each feature."""
        return torch.cat(
            [self._is_number.nonzero()[:, 0], self.likelihood.owners[self._is_featured]]
        )

    def indicators(self, known: Measurements) -> Tensor:
        """The [rows, levels] indicators, which are 1 where a row is seen to have the level."""
        owners = self.likelihood.owners
        return ((known.values[:, owners] == self._places) & known.observed[:, owners]).float()

    def encode(self, known: Measurements) -> tuple[Tensor, Tensor]:
        """The [rows, features] values of some rows, and which of them are observed."""
        owners = self.likelihood.owners[self._is_featured]
        values = known.values[:, self._is_number], self.indicators(known)[:, self._is_featured]
        seen = known.observed[:, self._is_number], known.observed[:, owners]
        return torch.cat(values, 1), torch.cat(seen, 1)

    def rows(self, known: Measurements) -> IncompleteRows:
        """A cell beyond a limit of detection is a gap, with a bound."""
        values, seen = self.encode(known)
        if not len(self.likelihood.censored):
            return IncompleteRows.of(values, seen)
        bounds = Bounds(torch.zeros_like(values), torch.zeros_like(values))
        features = (self._is_number.cumsum(0) - 1).tolist()
        for column, stand_in, limit, side in self.likelihood.censored.tolist():
            feature = features[int(column)]
            is_beyond = seen[:, feature] & (values[:, feature] == stand_in)
            bounds.limits[:, feature].masked_fill_(is_beyond, limit)
            bounds.sides[:, feature].masked_fill_(is_beyond, side)
        return IncompleteRows.of(values, seen & (bounds.sides == 0), bounds)

    def numbers(self, features: Tensor) -> Tensor:
        """The [..., columns] numbers among some features, with zeros for words."""
        numbers = features.new_zeros(*features.shape[:-1], len(self._is_number))
        numbers[..., self._is_number] = features[..., : self.n_numbers]
        return numbers

    def chances(self, features: Tensor, typical: Tensor) -> Tensor:
        """The [rows, levels] chances of the words, from expected features.

        The levels that have no feature share what is left, as they do in the `typical` belief.
        """
        likelihood = self.likelihood
        n_columns = len(self._is_number)
        chances = features.new_zeros(len(features), len(self._is_featured))
        chances[:, self._is_featured] = features[:, self.n_numbers :]
        taken = features.new_zeros(len(features), n_columns)
        taken.index_add_(1, likelihood.owners, chances)
        shares = likelihood.normalised(typical[:, n_columns:] * ~self._is_featured)
        chances += (1 - taken[:, likelihood.owners]) * shares
        return likelihood.normalised(chances.clamp(min=1e-4))

    def best(self, features: Tensor, typical: Tensor) -> Tensor:
        """The rows that some expected features speak for."""
        numbers = self.numbers(features).clamp(*self.likelihood.ends)
        return self.likelihood.with_words(numbers, self.chances(features, typical))

    def belief(self, posterior: RowPosterior, typical: Tensor) -> tuple[Tensor, Tensor]:
        """The belief, and [rows, columns]: the variance of its numbers."""
        likelihood = self.likelihood
        expected = posterior.mean
        mean = likelihood.plain(self.numbers(expected).clamp(*likelihood.ends))
        variance = torch.zeros_like(mean)
        rows, features = (~posterior.rows.seen[:, : self.n_numbers]).nonzero().T
        columns = self.owners[features]
        # From here on, each tensor is [components, gaps].
        responsibilities = posterior.responsibilities[:, rows]
        locations = posterior.means[:, rows, features]
        deviations = posterior.variances[:, rows, features].clamp(min=0).sqrt()
        component_means = likelihood.expected(locations, deviations, columns)
        mean[rows, columns] = (responsibilities * component_means).sum(0)
        # The law of total variance: within the components, plus between their means.
        above = likelihood.plain(locations + deviations, columns)
        within = (above - likelihood.plain(locations, columns)).square()
        between = (component_means - mean[rows, columns]).square()
        variance[rows, columns] = (responsibilities * (within + between)).sum(0)
        return torch.cat([mean, self.chances(expected, typical)], 1), variance

    def draw(
        self,
        known: Measurements,
        mixture: GaussianMixture,
        typical: Tensor,
        rng: torch.Generator,
        widening: Tensor | float = 1.0,
        evidence: Tensor | None = None,
    ) -> Tensor:
        """Draw each missing word in turn, given those before it, and then all the numbers.

        widening: scales each column's distance from its mean.
        evidence: [rows, levels], the likelihood of each level under anything else that is known.
        """
        likelihood = self.likelihood
        values = known.values.clone()
        seen = known.observed.clone()
        for column in likelihood.is_word.nonzero()[:, 0].tolist():
            rows = (~seen[:, column]).nonzero()[:, 0]
            if not len(rows):
                continue
            so_far = self.rows(Measurements(values[rows], seen[rows]))
            chances = self.chances(condition_on_observed(mixture, so_far).mean, typical)
            chances = chances if evidence is None else chances * evidence[rows]
            own = chances[:, likelihood.owners == column].cpu()
            values[rows, column] = torch.multinomial(own, 1, generator=rng)[:, 0].to(values)
            seen[:, column] = True
        posterior = condition_on_observed(mixture, self.rows(Measurements(values, seen)))
        drawn = self.numbers(posterior.mean).lerp(self.numbers(posterior.draw(rng)), widening)
        return values.where(seen, drawn.clamp(*likelihood.ends))
