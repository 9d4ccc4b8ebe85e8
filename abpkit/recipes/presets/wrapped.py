"""Inference with a generator that was trained elsewhere."""

from dataclasses import replace

from abpkit.learning.start import Guesses
from abpkit.model.modules import FrozenGenerator
from abpkit.recipes.presets.fast import SETTLING, Fast
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Recoverer
from abpkit.recovery.starts import FromMode


class Wrapped(Fast):
    """Its Z cannot be turned to suit Langevin steps, so L-BFGS does most of the moving."""

    adapter = FrozenGenerator

    def _start_latents(self, guesses: Guesses) -> None:
        """They are draws from the prior."""

    def recoverer(self, problem: Problem, seed: int) -> Recoverer:
        recoverer = super().recoverer(problem, seed)
        if problem.complete:
            return recoverer
        search, passes = self._search(problem.observation), self.settings.inference_steps
        start = FromMode(recoverer.inference, recoverer.start, search, passes)
        return replace(recoverer, start=start, burn_in=SETTLING)
