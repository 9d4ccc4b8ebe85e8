"""Inference with a generator that was trained elsewhere."""

from dataclasses import replace

from abpkit.learning.start import Guesses
from abpkit.model.modules import FrozenGenerator
from abpkit.network.fast import SETTLING, Fast
from abpkit.network.recoverer import Recoverer
from abpkit.network.starts import FromMode
from abpkit.validation.problem import Problem


class Wrapped(Fast):
    """Its Z cannot be turned to suit Langevin steps, so L-BFGS does most of the moving."""

    adapter = FrozenGenerator
    trains = False

    def initialise(self, problem: Problem) -> None:
        super().initialise(problem)
        self.model.curvature.copy_(self.probe(problem))

    def _start_latents(self, guesses: Guesses) -> None:
        """They are draws from the prior."""

    def recoverer(self, problem: Problem, seed: int) -> Recoverer:
        recoverer = super().recoverer(problem, seed)
        if problem.complete:
            return recoverer
        search = self._search(problem.observation)
        passes = self.settings.inference_steps
        start = FromMode(recoverer.inference, recoverer.start, search, passes)
        return replace(recoverer, start=start, burn_in=SETTLING)
