"""A model with all that was learned beside it: what a checkpoint holds."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.learning.schedule import TrainingState
from abpkit.media.formats import Facts
from abpkit.model.model import GenerativeModel
from abpkit.model.observation import Observation
from abpkit.recipes.recipe import Recipe
from abpkit.recipes.settings import Settings
from abpkit.recovery.problems import Problem
from abpkit.recovery.summary import Summary
from abpkit.recovery.validation import Calibration
from abpkit.runtime.devices import Runtime
from abpkit.runtime.shard import Shard
from abpkit.synthesis.sampling import Finishing


@dataclass
class Record:
    """What a checkpoint says about its data and its parts."""

    shape: tuple[int, ...]
    names: list[str]
    facts: Facts
    packages: dict[str, dict[str, str]]
    objects: list[str] = field(default_factory=list)  # The parts that must be given again.
    measured: list[int] | None = None  # One example's measurements, if only data tells their shape.
    fingerprint: str = ""  # Of the measurements, so that a run resumes only on the same ones.
    share_measured: float = 1.0  # Observed numbers, for each value of the signals.
    mirrored: bool = False  # Whether some augmented copies are.
    finished: bool = False
    evaluation: dict[str, Any] = field(default_factory=dict)


@dataclass(repr=False)
class Run:
    """Where several processes train, each holds the names and the latents of its own `shard`.

    moments: the optimiser's state, for resuming.
    """

    recipe: Recipe
    settings: Settings
    record: Record
    model: GenerativeModel
    shard: Shard
    summary: Summary
    state: TrainingState = field(default_factory=TrainingState)
    calibration: Calibration = field(default_factory=Calibration)
    finishing: Finishing = field(default_factory=Finishing)
    moments: dict[str, Tensor] = field(default_factory=dict)

    @property
    def modules(self) -> tuple[nn.Module, ...]:
        return self.model, self.summary, self.finishing

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for part in self.modules for name, value in part.state_dict().items()}

    def place(self, runtime: Runtime) -> None:
        self.model.place(runtime)
        self.summary.to(runtime.device)
        # The 8 bits of bfloat16 suit pictures, but would be heard in a sound and seen in a table.
        self.model.generator.autocast &= self.recipe.medium.bounded

    def keep(self, shard: Shard) -> None:
        """Let go of the examples that other processes own."""
        self.shard, self.model.latents = shard, self.model.latents[shard.keys(self.settings.copies)]
        self.record.names = [self.record.names[row] for row in shard.rows.tolist()]

    def parts(self, count: int) -> list[slice]:
        """So many examples, in pieces that can each be recovered alone."""
        apart = self.recipe.independent and not self.model.prior.couples_examples
        return chunks(count, math.prod(self.record.shape)) if apart else [slice(0, count)]

    def problem(self, store: Store, observation: Observation | None = None) -> Problem:
        observation = observation or self.model.observation
        problem = self.recipe.pose(self, observation, store)
        problem.reported_unit = self.recipe.medium.error_unit(self.record.facts)
        return problem
