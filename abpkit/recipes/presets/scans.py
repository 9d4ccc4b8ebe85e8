"""`fast` for scans: the generator is trained as ever, and then the local level."""

import math
from dataclasses import replace
from typing import cast

from torch import Tensor

from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.recipes.presets.fast import Fast
from abpkit.recovery.evaluation import Evaluation
from abpkit.recovery.holdout import Holdout, spaced
from abpkit.recovery.local.level import LocalLevel
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Inference, Recoverer, Recovery, Tick
from abpkit.recovery.scans import USUAL_NOISE, ScanCompleter, Scanning, ScanSummary, TwoLevels
from abpkit.recovery.validation import Calibration, Validation

TAUGHT_PIXELS = {True: 2**20, False: 2**19}  # By whether they are observed directly.
PIXELS_AT_ONCE = 2**17
NOISES = (USUAL_NOISE, 0.15**2, 0.3**2, 0.6**2)
TRUSTS = (0.0, 0.1, 0.25, 0.5)
TV_STRENGTHS = (0.05, 0.15, 0.4, 0.8, 1.5)


class Scans(Fast):
    def _levels(self, problem: Problem, seed: int) -> TwoLevels:
        mixture, facts = cast(ScanSummary, self.run.summary).local, self.run.record.facts
        return TwoLevels(cast(Scanning, problem), LocalLevel(mixture, facts["complex"]), seed)

    def parts(self, problem: Problem) -> list[slice]:
        return chunks(len(problem.store), math.prod(self.run.record.shape[1:]), PIXELS_AT_ONCE)

    def recoverer(self, problem: Problem, seed: int) -> Recoverer:
        return replace(super().recoverer(problem, seed), combine=self._levels(problem, seed))

    def completer(self, inference: Inference) -> ScanCompleter:
        return ScanCompleter(inference, self._levels(inference.problem, inference.seed))

    def _learn_locally(self, problem: Problem, tick: Tick) -> None:
        store, pixels = problem.store, TAUGHT_PIXELS[problem.observation.sensor.direct]
        rows = spaced(len(store), max(1, pixels // math.prod(self.run.record.shape[1:])))
        self._levels(problem, self.settings.seed).learn(store[rows], tick)

    def validate(
        self, shown: Problem, holdout: Holdout | None, store: Store, tick: Tick
    ) -> Evaluation | None:
        vars(self.run.calibration).update(vars(Calibration(0.0, nugget=USUAL_NOISE, spread=1.0)))
        shown = self.run.problem(shown.store)  # Now that the units and the noise are known.
        self._learn_locally(shown, lambda done: tick(0.7 * done))
        scores = super().validate(shown, holdout, store, tick)
        tick(1)
        return scores

    def _choose(self, validation: Validation, trained: Tensor) -> tuple[Recovery, Recovery]:
        problem = cast(Scanning, validation.problem)
        if not problem.knows_noise:
            validation.choose(trained, nugget=NOISES)
            if self.run.calibration.nugget > USUAL_NOISE:  # It has learned that noise as detail.
                self._learn_locally(problem, bool)
        validation.descend(
            "tv_strength",
            TV_STRENGTHS,
            lambda: validation.loss(problem.simple_fill(validation.known)),
        )
        return validation.choose(trained, trust=TRUSTS)
