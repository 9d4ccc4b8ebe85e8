"""What the recipes for objects, textures and frames share."""

from functools import partial

import torch
from torch import Tensor

from abpkit.data.units import Units
from abpkit.learning.penalties import total_variation
from abpkit.learning.start import Guesses
from abpkit.model.posterior import Penalty
from abpkit.recipes.recipe import Recipe
from abpkit.recipes.run import Run
from abpkit.recovery.problems import Problem
from abpkit.recovery.processes import PictureProcess


class PictureRecipe(Recipe):
    process = PictureProcess()
    sharpening = 3.0  # A robust likelihood is then nearly L1.
    previews_spread = True

    def units(self, run: Run, problem: Problem, guesses: Guesses) -> Units:
        half = guesses.sample.new_full(run.record.shape[:1], 0.5)
        return Units(half, half, torch.stack([0 * half, 2 * half]))

    def penalty(self, run: Run) -> Penalty | None:
        # It grows with the data's own pull on f, and is gone when nothing is missing.
        seen = min(run.record.share_measured, 1)
        weight = run.settings.smoothing * seen * (1 - seen) / run.settings.sigma
        return partial(total_variation, weight) if weight else None

    def emit(self, run: Run, outputs: Tensor, rng: torch.Generator) -> Tensor:
        return super().emit(run, outputs, rng).clamp_(0, 1)
