"""`fast` for a table of mixed columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

from torch import Tensor

from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.model.model import GenerativeModel
from abpkit.recipes.presets.fast import Fast
from abpkit.recipes.run import Run
from abpkit.recovery.evaluation import Evaluation
from abpkit.recovery.holdout import Holdout, spaced
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Inference, Recovery, Tick
from abpkit.recovery.tables import (
    MOST_FEATURES,
    Imputation,
    TableCompleter,
    TableRecoverer,
    TableSummary,
)
from abpkit.recovery.validation import Calibration, Validation
from abpkit.runtime.seeds import stream

TAUGHT_ROWS, ROWS_AT_ONCE = 2**14, 2**13
TRUSTS, USUAL_TRUST = (0.0, 0.2, 0.4, 0.6, 0.8), 0.2


class Tables(Fast):
    @property
    def _summary(self) -> TableSummary:
        return cast(TableSummary, self.run.summary)

    @contextmanager
    def studying(self, store: Store) -> Iterator[tuple[Run, Store]]:
        """A long table is learned from some of its rows, and the others are then inferred."""
        if len(store) <= TAUGHT_ROWS:
            yield self.run, store
            return
        run, model, rows = self.run, self.model, spaced(len(store), TAUGHT_ROWS)
        sample = Store([store.on_host(rows)]).to(store.device)
        small = GenerativeModel(model.generator, model.prior, model.observation, 0)
        small.runtime, small.latents, small.curvature = (
            model.runtime,
            model.latents[rows],
            model.curvature,
        )
        yield replace(run, model=small, shard=sample.shard), sample
        model.latents[rows] = small.latents

    def parts(self, problem: Problem) -> list[slice]:
        return chunks(len(problem.store), 1, ROWS_AT_ONCE)

    def initialise(self, problem: Problem) -> None:
        self._summary.typical = cast(Imputation, problem).typical(problem.store[:])
        super().initialise(problem)

    def recoverer(self, problem: Problem, seed: int) -> TableRecoverer:
        plain, draws = super().recoverer(problem, seed), max(1, self.settings.averaged_steps)
        plain = replace(plain, inference=replace(plain.inference, dynamics=self.dynamics))
        if len(self.model.latents) > TAUGHT_ROWS:  # Training has not moved most rows' Z.
            plain = replace(plain, catching_up=plain.burn_in)
        return TableRecoverer(**vars(plain), calibration=self.run.calibration, draws=draws)

    def completer(self, inference: Inference) -> TableCompleter:
        return TableCompleter(inference)

    def validate(
        self, shown: Problem, holdout: Holdout | None, store: Store, tick: Tick
    ) -> Evaluation | None:
        problem, mixtures, seed = (
            cast(Imputation, shown),
            self._summary.mixtures,
            self.settings.seed,
        )
        vars(self.run.calibration).update(vars(Calibration(USUAL_TRUST)))
        if not 0 < len(floor := problem.floor) <= MOST_FEATURES:
            scores = super().validate(shown, holdout, store, tick)
            return scores and replace(scores, generator_gain=None)
        for done in mixtures.fit(problem.features(shown.store[:]), floor, stream(seed, "mixtures")):
            tick(0.9 * done)
        scores = super().validate(shown, holdout, store, tick)
        mixtures.refit(problem.features(store[:]), floor, stream(seed, "mixtures"))
        tick(1)
        return scores

    def _choose(self, validation: Validation, trained: Tensor) -> tuple[Recovery, Recovery]:
        return validation.choose(trained, trust=TRUSTS)
