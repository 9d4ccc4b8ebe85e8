"""What the methods for objects, textures and frames share."""

from functools import partial

import torch
from torch import Tensor

from abpkit.data.units import Units
from abpkit.inference.posterior import Penalty
from abpkit.learning.penalties import total_variation
from abpkit.learning.start import Guesses
from abpkit.media.schema import Schema
from abpkit.methods.run import Run
from abpkit.network.method import NetworkMethod
from abpkit.network.network import Network
from abpkit.pictures.options import PictureOptions
from abpkit.runtime.generics import OptionsT, SchemaT
from abpkit.signals.processes import PictureProcess
from abpkit.validation.problem import Problem

SHARPENING = 3.0  # A robust likelihood is then nearly L1.


class PictureMethod(NetworkMethod[OptionsT, SchemaT]):
    """The method of a network whose signals lie on [0, 1]."""

    @property
    def network(self) -> Network:
        run: Run = self.run
        return Network(run, _units, PictureProcess(), sharpening=SHARPENING, penalty=_penalty(run))

    def emit(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        return super().emit(outputs, rng).clamp_(0, 1)


def _units(problem: Problem, guesses: Guesses) -> Units:
    half = guesses.sample.new_full(guesses.sample.shape[1:2], 0.5)
    return Units(half, half, torch.stack([0 * half, 2 * half]))


def _penalty(run: Run[PictureOptions, Schema]) -> Penalty | None:
    """The smoothing grows with the data's own pull on f, and is gone when nothing is missing."""
    seen = min(run.record.share_measured, 1)
    weight = run.options.smoothing * seen * (1 - seen) / run.settings.sigma
    return partial(total_variation, weight) if weight else None
