"""Impute a table from the generator and the mixtures together, and draw multiple imputations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.stack import Stack
from abpkit.model.mixed import MixedLikelihood
from abpkit.recovery.holdout import Holdout
from abpkit.recovery.problems import Inpainting
from abpkit.recovery.recoverer import Recoverer, Recovery, Tick
from abpkit.recovery.row_mixture import Gapped, Member, RowMixtures, infer
from abpkit.recovery.summary import Summary
from abpkit.recovery.uncertainty import Completer
from abpkit.recovery.validation import Calibration
from abpkit.runtime.seeds import derive_seed, stream

MOST_FEATURES = 200  # A wider table is left to the generator.
COMMON_LEVELS = 16  # Of a column. The mixtures take any rarer ones together.
LEAST_VARIANCE = {"number": 1e-4, "level": 0.03}


class TableSummary(Summary):
    typical: Tensor  # [1, ...]: the belief about a row of which nothing is known.

    def __init__(self) -> None:
        super().__init__()
        self.mixtures = RowMixtures()
        self.register_buffer("typical", torch.empty(0))


@dataclass
class Imputation(Inpainting):
    """summary: the run's own."""

    summary: TableSummary | None = None

    def __post_init__(self) -> None:
        self.likelihood = cast(MixedLikelihood, self.observation.likelihood)
        self.complete = self.store.masks is None

    @property
    def baseline(self) -> str:
        return "column means and modes"

    @property
    def has_results(self) -> bool:
        return not self.complete or self.observation.sensor.finds_gaps

    def kept(self) -> Stack | None:
        return super().kept() if self.has_results else None

    def impose(self, known: Measurements, signals: Tensor) -> Tensor:
        return super().impose(known, signals) if self.has_results else signals

    def hold_out(self, share: float, rng: torch.Generator) -> Holdout | None:
        return None if self.complete else super().hold_out(share, rng)

    def difference(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """In standard deviations. A wrong word counts as one."""
        numbers = self.likelihood.plain(estimate) - self.likelihood.plain(truth)
        return (estimate.round() != truth).float().where(self.likelihood.is_word, numbers)

    def simple_fill(self, known: Measurements) -> Tensor:
        assert self.summary is not None
        return known.values.where(known.observed, self.likelihood.best(self.summary.typical))

    def typical(self, known: Measurements) -> Tensor:
        likelihood, seen = self.likelihood, known.observed
        numbers = (likelihood.plain(known.values) * seen).sum(0) / seen.sum(0).clamp(min=1)
        numbers = numbers.where(seen.any(0), likelihood.plain(torch.zeros_like(numbers)))
        return torch.cat(
            [numbers[None], likelihood.normalised(self._indicators(known).sum(0)[None] + 0.1)], 1
        )

    @cached_property
    def _places(self) -> Tensor:
        """Each level's in its column, where the commonest comes first."""
        owners = self.likelihood.owners
        return torch.arange(len(owners), device=owners.device) - self.likelihood.starts[owners]

    def _indicators(self, known: Measurements) -> Tensor:
        owners = self.likelihood.owners
        return ((known.values[:, owners] == self._places) & known.observed[:, owners]).float()

    @cached_property
    def _featured(self) -> Tensor:
        """The levels that the mixtures see. A column's last one follows from the others."""
        counts = self.likelihood.starts.diff()[self.likelihood.owners]
        return self._places < (counts - 1).clamp(max=COMMON_LEVELS)

    @property
    def floor(self) -> Tensor:
        sizes = int((~self.likelihood.is_word).sum()), int(self._featured.sum())
        parts = (torch.full((n,), x) for n, x in zip(sizes, LEAST_VARIANCE.values(), strict=True))
        return torch.cat(list(parts)).to(self._places.device)

    def features(self, known: Measurements) -> Gapped:
        numbers, owners = ~self.likelihood.is_word, self.likelihood.owners[self._featured]
        values = torch.cat(
            [known.values[:, numbers], self._indicators(known)[:, self._featured]], 1
        )
        return Gapped.of(
            values, torch.cat([known.observed[:, numbers], known.observed[:, owners]], 1)
        )

    def numbers(self, features: Tensor) -> Tensor:
        """[..., columns], with zeros for words."""
        numbers = ~self.likelihood.is_word
        rows = features.new_zeros(*features.shape[:-1], len(numbers))
        rows[..., numbers] = features[..., : int(numbers.sum())]
        return rows

    def chances(self, features: Tensor) -> Tensor:
        """Every level's, from the expected features."""
        assert self.summary is not None
        likelihood, featured = self.likelihood, self._featured
        chances = features.new_zeros(len(features), len(featured))
        chances[:, featured] = features[:, features.shape[1] - int(featured.sum()) :]
        left = 1 - features.new_zeros(len(features), len(likelihood.counts)).index_add_(
            1, likelihood.owners, chances
        )
        rest = likelihood.normalised(self.summary.typical[:, len(likelihood.counts) :] * ~featured)
        return likelihood.normalised((chances + left[:, likelihood.owners] * rest).clamp(min=1e-4))

    def belief(self, rows: Gapped, member: Member) -> Tensor:
        """[2, ...]: the belief, and about how far from it the truth may lie."""
        found, expected = infer(rows, member), self.likelihood.expected
        shares, means = found.shares[..., None], self.numbers(found.means)
        deviations = self.numbers(found.variances).clamp(min=0).sqrt()
        each = expected(means, deviations)
        numbers, chances = (shares * each).sum(0), self.chances((shares * found.means).sum(0))
        within = self.likelihood.plain(means + deviations) - self.likelihood.plain(means)
        doubt = (shares * (within.square() + (each - numbers).square())).sum(0).sqrt()
        return torch.stack(
            [torch.cat([numbers, chances], 1), torch.cat([doubt, torch.ones_like(chances)], 1)]
        )

    def draw(self, known: Measurements, member: Member, rng: torch.Generator) -> Tensor:
        """Each missing word in turn, given those before it, and then all the numbers."""
        likelihood, values, seen = self.likelihood, known.values.clone(), known.observed.clone()
        for column in likelihood.is_word.nonzero()[:, 0].tolist():
            if len(rows := (~seen[:, column]).nonzero()[:, 0]):
                found = infer(self.features(Measurements(values[rows], seen[rows])), member)
                chances = self.chances((found.shares[..., None] * found.means).sum(0))
                own = chances[:, likelihood.owners == column].cpu()
                values[rows, column] = torch.multinomial(own, 1, generator=rng)[:, 0].to(values)
                seen[:, column] = True
        drawn = infer(self.features(Measurements(values, seen)), member).draw(rng)
        return values.where(seen, self.numbers(drawn).clamp(*likelihood.ends))


@dataclass(frozen=True)
class TableRecoverer(Recoverer):
    """Here `infer` gives beliefs: the generator's, the mixtures', and the first near the second."""

    calibration: Calibration
    draws: int

    def infer(
        self, known: Measurements, trained: Tensor | None = None, tick: Tick = bool
    ) -> tuple[Tensor, Tensor]:
        inference, problem = self.inference, cast(Imputation, self.inference.problem)
        chains = inference.chains(known, self.start(known) if trained is None else trained.clone())
        burn_in, total = (
            self.burn_in if trained is None else self.catching_up,
            known.values.new_zeros(()),
        )
        for sweep in range(burn_in + self.draws):
            outputs = chains.sweep(derive_seed(inference.seed, "inference", sweep))
            total = total + problem.likelihood.belief(outputs) if sweep >= burn_in else total
            tick(0.5 * (sweep + 1) / (burn_in + self.draws))
        generated = total / self.draws
        if (
            members := cast(TableSummary, inference.summary).mixtures.members
        ) and not problem.complete:
            rows = problem.features(known)
            mixed, doubt = torch.stack([problem.belief(rows, member) for member in members]).mean(0)
            # Where the mixtures are sure, as of a sum of other columns, f(Z) may not blur that.
            return chains.latents, torch.stack(
                [generated, mixed, generated.clamp(mixed - doubt, mixed + doubt)]
            )
        return chains.latents, torch.stack([generated] * 3)

    def finish(self, known: Measurements, latents: Tensor, generated: Tensor) -> Recovery:
        problem = cast(Imputation, self.inference.problem)
        best, (own, mixed, bounded) = problem.likelihood.best, generated
        return Recovery(
            latents,
            best(own),
            problem.impose(known, best(mixed.lerp(bounded, self.calibration.trust))),
        )


class TableCompleter(Completer):
    """Each completion has another member's weights, as multiple imputation needs."""

    def __call__(self, known: Measurements, recovery: Recovery, count: int) -> Iterator[Tensor]:
        inference, problem = self.inference, cast(Imputation, self.inference.problem)
        if not (members := cast(TableSummary, inference.summary).mixtures.members):
            yield from super().__call__(known, recovery, count)
        for index in range(count if members else 0):
            rng = stream(inference.seed, "draw", index, float(known.values.sum()))
            yield problem.draw(known, members[index % len(members)], rng)
