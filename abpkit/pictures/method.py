"""What the methods for objects, textures and frames share."""

from functools import partial

import torch
from torch import Tensor

from abpkit.data.units import Units
from abpkit.learning.penalties import total_variation
from abpkit.learning.start import Guesses
from abpkit.model.posterior import Penalty
from abpkit.network.method import NetworkMethod
from abpkit.signals.processes import PictureProcess
from abpkit.validation.problem import Problem


class PictureMethod(NetworkMethod):
    """Its signals lie on [0, 1]."""

    process = PictureProcess()
    sharpening = 3.0  # A robust likelihood is then nearly L1.

    def units(self, problem: Problem, guesses: Guesses) -> Units:
        half = guesses.sample.new_full(self.run.record.shape[:1], 0.5)
        return Units(half, half, torch.stack([0 * half, 2 * half]))

    def penalty(self) -> Penalty | None:
        # It grows with the data's own pull on f, and is gone when nothing is missing.
        settings = self.run.settings
        seen = min(self.run.record.share_measured, 1)
        weight = settings.smoothing * seen * (1 - seen) / settings.sigma
        return partial(total_variation, weight) if weight else None

    def emit(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        return super().emit(outputs, rng).clamp_(0, 1)
