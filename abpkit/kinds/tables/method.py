"""An ensemble of piecewise-linear generators of rows, learned and inferred by exact steps."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from abpkit.columns import plots
from abpkit.columns.features import Features
from abpkit.columns.new_rows import sample_frame
from abpkit.columns.options import ColumnOptions
from abpkit.columns.peers import table_peers
from abpkit.columns.schema import TableSchema
from abpkit.columns.typical import BASELINE, Typical
from abpkit.columns.validating import tying, variables_of
from abpkit.core.mixture.inference import condition_on_observed
from abpkit.core.tensors import chunks
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.data.units import UNBOUNDED, Units
from abpkit.kinds.tables.ensemble import (
    USUAL_COMPONENTS,
    EnsembleSteps,
    GaussianSteps,
    ensemble_size,
    refitted,
)
from abpkit.kinds.tables.given import as_rows, given_quantities, obeying_the_rules
from abpkit.kinds.tables.skipping import evidence_of_skips
from abpkit.kinds.tables.words import FOLDS, USUAL_SHARE, WordRegression, choose_shares
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import Budget, Rounds
from abpkit.learning.single_step import SingleStep
from abpkit.learning.stage import Stage
from abpkit.learning.start import Guesses
from abpkit.methods.method import Method, Preview, Recover, Rows
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.plots import Plot, Shown
from abpkit.methods.run import Run
from abpkit.methods.summarising import summarise
from abpkit.methods.validating import Verdict
from abpkit.model.mixture import MixtureGenerator, Mixtures
from abpkit.model.observation import Observation
from abpkit.network.options import NetworkOptions
from abpkit.runtime.limits import check_output
from abpkit.runtime.progress import Report
from abpkit.runtime.seeds import stream
from abpkit.validation.judging import Metric
from abpkit.validation.likeness import by_column
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.withholding import like_each_column, nothing, spaced

LEARNED_ROWS = 2**14  # A longer table is learned from so many.
SMALL_TABLE = 2048  # In rows.
ROWS_AT_ONCE = 2**13
DRAWN_AT_ONCE = 2048
GAUSSIAN_EPOCHS = 6
MIXTURE_EPOCHS = 5


@dataclass(frozen=True, kw_only=True)
class TableOptions(ColumnOptions, NetworkOptions):
    """The options of the columns, and those of a network if one is asked for."""

    low_rank: bool = False  # The table is wide, so its linear generator takes exact steps.


@dataclass(frozen=True)
class EnsemblePosterior:
    """The posterior of some rows, averaged over the members. `features.py` defines a belief.

    deviation: [rows, columns], of its numbers. completed: the expected features.
    energies: [rows], -log p of what is observed.
    """

    belief: Tensor
    deviation: Tensor
    completed: Tensor
    energies: Tensor


class TableMethod(Method[TableOptions, TableSchema]):
    """What a table's method is with a network or without one."""

    def __init__(self, run: Run, mixtures: Mixtures) -> None:
        super().__init__(run)
        self.mixtures = mixtures
        self.recoding = self.run.schema.recoding
        self.means_and_modes = run.keep("", Typical())

    @property
    def features(self) -> Features:
        return Features.of(self.model.observation)

    @property
    def typical(self) -> Tensor:
        return self.means_and_modes.typical

    def problem(self, store: Store, observation: Observation) -> Problem:
        features = Features.of(observation)
        likelihood = features.likelihood
        fill = partial(self.means_and_modes.fill, likelihood=likelihood)
        complete = store.masks is None
        has_results = not complete or observation.sensor.finds_gaps
        variables = variables_of(self.recoding, self.run.schema.units)

        def decode(expected: Tensor) -> Tensor:
            return features.best(expected, self.typical)

        return Problem(
            store,
            Metric(observation, difference=likelihood.difference, variables=variables),
            [Peer.simple(BASELINE, fill), *table_peers(features.encode, decode, features.owners)],
            fill,
            withhold=nothing if complete else tying(like_each_column, self.recoding),
            complete=complete,
            keeps_observed=has_results,
            has_results=has_results,
            # Multiple imputation needs the whole of the posterior's variance, so none is taken off.
            scales=(1.0, math.inf),
            likeness=by_column,
        )

    def training_split(self, store: Store) -> Split:
        if len(store) > LEARNED_ROWS:
            store = store.sample(self.learned_rows(len(store)))
        return super().training_split(store)

    def learned_rows(self, count: int) -> Rows:
        return spaced(count, LEARNED_ROWS)

    def mixture_stages(
        self, known: Measurements, name: str, epochs: int, most_components: int
    ) -> Iterator[Stage]:
        """One Gaussian, and from it the ensemble. name: that of the second stage."""
        features = self.features
        rows = features.rows(known)
        schedule = self.run.schedule("covariance", Budget(GAUSSIAN_EPOCHS), share=0.2)
        if not schedule.state.ended:
            yield Stage(GaussianSteps(rows, features.floor, self.mixtures), schedule)
        n_members = ensemble_size(*rows.values.shape)
        if len(self.mixtures) > 1:  # A run that is resumed keeps those that it began with.
            n_members = len(self.mixtures)
        schedule = self.run.schedule(name, Budget(epochs), rounds=Rounds(steps=n_members))
        steps = EnsembleSteps(
            rows,
            features.floor,
            self.mixtures,
            n_members,
            most_components,
            schedule.seed,
            self.settle,
        )
        yield Stage(steps, schedule)

    def settle(self) -> None:
        """Bring up to date whatever follows from the mixtures."""

    def parts(self, problem: Problem) -> list[slice]:
        return chunks(len(problem.store), 1, ROWS_AT_ONCE)

    def infer_rows(self, known: Measurements, report: Report) -> EnsemblePosterior:
        features = self.features
        rows = features.rows(known)
        each = []
        for index, member in enumerate(self.mixtures, start=1):
            posterior = condition_on_observed(member, rows)
            belief, variance = features.belief(posterior, self.typical)
            each.append((belief, variance, posterior.mean, posterior.energies))
            report(index / len(self.mixtures))
        beliefs, variances, completed, energies = map(torch.stack, zip(*each, strict=True))
        between = beliefs[..., : variances.shape[2]].var(0, correction=0)
        deviation = (variances.mean(0) + between).sqrt()
        numbers, chances = beliefs.mean(0).tensor_split([deviation.shape[1]], 1)
        chances = self.pooled(chances, known)
        if self.recoding.skips:
            evidence = evidence_of_skips(known, self.recoding, features.likelihood)
            chances = features.likelihood.normalised(chances * evidence)
        belief = torch.cat([numbers, chances], 1)
        return EnsemblePosterior(belief, deviation, completed.mean(0), energies.mean(0))

    def pooled(self, chances: Tensor, known: Measurements) -> Tensor:
        """The mixtures' [rows, levels] chances of the words, with any others'."""
        return chances

    def draws(self, known: Measurements, seed: int, count: int) -> Iterator[Tensor]:
        """Each completion has another member's weights, as multiple imputation needs."""
        features = self.features
        widening = self.run.calibration.spreads(known.values.shape[1]).to(known.values.device)
        evidence = evidence_of_skips(known, self.recoding, features.likelihood)
        for index in range(count):
            rng = stream(seed, "draw", index, float(known.values.sum()))
            member = self.mixtures[index % len(self.mixtures)]
            yield features.draw(known, member, self.typical, rng, widening, evidence)

    def spread_of_numbers(self, posterior: EnsemblePosterior) -> Tensor:
        likelihood = self.features.likelihood
        return posterior.deviation.masked_fill(
            likelihood.is_word | likelihood.is_one_hot, torch.nan
        )

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        record = self.run.record
        count = order.count or min(len(record.names), 1000)
        check_output(count, *record.shape)
        rows = self.new_rows(order, count, rng).cpu()
        if order.given and self.recoding.ruled:
            rows = obeying_the_rules(
                rows, self.recoding, given_quantities(self.recoding, order.given)
            )
        values = self.run.schema.arrange(rows)
        return Sampled(values, [rows], sample_frame(rows, self.recoding))

    def new_rows(self, order: Order, count: int, rng: torch.Generator) -> Tensor:
        """Completions of a row that has only the given values."""
        if order.latents is not None:
            return self.decode(order.latents)
        features = self.features
        quantities = given_quantities(self.recoding, order.given or {})
        given = Measurements.without(as_rows(self.recoding, quantities, 1))
        given = given.to(self.model.runtime.device)
        size = min(math.ceil(count / len(self.mixtures)), DRAWN_AT_ONCE)
        rows = []
        for index, part in enumerate(chunks(count, 1, size)):
            copies = given[torch.zeros(part.stop - part.start, dtype=torch.long)]
            member = self.mixtures[index % len(self.mixtures)]
            rows.append(features.draw(copies, member, self.typical, rng).cpu())
        return torch.cat(rows)

    def preview(self, problem: Problem) -> Preview:
        def samples(rng: torch.Generator) -> Tensor:
            return self.new_rows(Order(), 16, rng)

        return replace(super().preview(problem), samples=samples)

    def plot_gaps(self, shown: Shown) -> Iterator[Plot]:
        if not shown.problem.complete:
            yield plots.plot_gaps(shown)

    def plot_results(self, shown: Shown) -> Iterator[Plot]:
        yield plots.plot_histograms(shown)


class PiecewiseTable(TableMethod):
    def __init__(self, run: Run, generator: MixtureGenerator) -> None:
        super().__init__(run, generator.mixtures)
        self.generator = generator
        self.words = run.keep("words.", WordRegression())
        self._withheld: Measurements | None = None  # While they are being judged.

    def stages(self, split: Split) -> Iterator[Stage]:
        problem = split.shown
        known = problem.store[:]
        self.means_and_modes.count(known, self.features)
        guesses = Guesses(problem.store, self.parts(problem), problem.plain, problem.store.size)
        summarise(self.run, guesses, standard_units(problem, guesses))
        schedule = self.run.schedule("words", Budget(updates=1), share=0.1)
        if self.features.n_levels and not schedule.state.ended:
            yield Stage(
                SingleStep(lambda: known.values, lambda _: self._fit_words(known)), schedule
            )
        epochs = self.run.settings.epochs or MIXTURE_EPOCHS
        most_components = self.generator.pieces or USUAL_COMPONENTS
        yield from self.mixture_stages(known, MAIN, epochs, most_components)

    def _fit_words(self, known: Measurements) -> None:
        self.words.fit(self.features, known)

    def pooled(self, chances: Tensor, known: Measurements) -> Tensor:
        if not len(self.words.weights):
            return chances
        features = self.features
        theirs = self.words.chances(features, known)
        calibration = self.run.calibration
        shares = chances.new_tensor([calibration.blend or [USUAL_SHARE] * known.values.shape[1]])
        if self._withheld is not None:  # No row is scored under shares that it helped to choose.
            shares = choose_shares(features, chances, theirs, self._withheld)
            calibration.blend = shares[0].tolist()
            shares = shares[1 + torch.arange(len(chances)) % FOLDS]
        return chances.lerp(theirs, shares[:, features.likelihood.owners])

    def validate(self, split: Split) -> Verdict | None:
        self._withheld = split.judge.held if split.judge else None
        try:
            return super().validate(split)
        finally:
            self._withheld = None

    def settle(self) -> None:
        self.generator.adopt(self.mixtures[0])

    def _with_all_cells(self, known: Measurements) -> Self:
        """A copy that has also learned what was withheld, which is much of a small table.

        The model that is kept has not, so a run that is resumed can still be scored on those cells.
        """
        features = self.features
        twin = copy.copy(self)
        seed = self.run.settings.seed
        twin.mixtures = refitted(self.mixtures, features.rows(known), features.floor, seed)
        if len(self.words.weights):
            twin.words = WordRegression()
            twin.words.fit(features, known)
        return twin

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        likelihood = self.features.likelihood
        has_withheld = trained and self.run.settings.held_back and not problem.complete
        is_refitted = has_withheld and self._withheld is None and len(problem.store) <= SMALL_TABLE
        fitted = self._with_all_cells(problem.store[:]) if is_refitted else self

        def recover(rows: Rows, report: Report) -> Estimate:
            known = problem.store[rows]
            posterior = fitted.infer_rows(known, report)
            latents = self.generator.encode(posterior.completed)
            # In a gap, the generator's expected value is the fill itself.
            generated = self.decode(latents).where(
                known.observed, likelihood.best(posterior.belief)
            )
            return Estimate(
                known.values.where(known.observed & problem.keeps_observed, generated),
                latents,
                generated,
                anomaly=posterior.energies / known.counts.clamp(min=1),
                draws=partial(fitted.draws, known, seed),
                expected_error=self.spread_of_numbers(posterior),
                without_generator=partial(problem.plain, known),
            )

        return recover

    def decode(self, latents: Tensor) -> Tensor:
        return self.features.best(self.generator(latents), self.typical)


def standard_units(problem: Problem, guesses: Guesses) -> Units:
    """The units of columns that the medium has already standardised."""
    ones = torch.ones_like(guesses.sample[0])
    return Units(0 * ones, ones, UNBOUNDED.to(ones.device))
