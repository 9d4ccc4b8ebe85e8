"""What the runs of all kinds have in common."""

from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from torch import Tensor, nn

from abpkit.core.samplers import Sampler
from abpkit.learning.course import MAIN, Course
from abpkit.learning.schedule import Budget, Rounds, Schedule
from abpkit.media.base import Medium
from abpkit.methods.settings import Settings
from abpkit.model.conditioning import Conditioning
from abpkit.model.generator import Generator
from abpkit.model.model import GenerativeModel
from abpkit.model.summary import Summary
from abpkit.runtime.devices import Runtime
from abpkit.runtime.generics import OptionsT, SchemaT
from abpkit.runtime.seeds import derive_seed
from abpkit.runtime.shard import Shard
from abpkit.validation.calibration import Calibration

Module = TypeVar("Module", bound=nn.Module)


@dataclass
class Record(Generic[SchemaT]):
    """What a checkpoint says about its data and its parts."""

    shape: tuple[int, ...]
    names: list[str]
    schema: SchemaT
    packages: dict[str, dict[str, str]]
    objects: list[str] = field(default_factory=list)  # The parts that must be given again.
    measured: list[int] | None = None  # One example's measurements, if only data tells their shape.
    fingerprint: str = ""  # Of the measurements, so that a run resumes only on the same ones.
    sources: list[str] = field(default_factory=list)  # Digests, so no sample replaces DATA's files.
    share_measured: float = 1.0  # Observed numbers, for each value of the signals.
    conditioning: Conditioning | None = None  # What the known factors are, if there are any.
    finished: bool = False
    evaluation: dict[str, Any] = field(default_factory=dict)


@dataclass(repr=False)
class Run(Generic[OptionsT, SchemaT]):
    """A model with all that its checkpoint holds.

    Where several processes train, each has the names and the latents of its own `shard`. The
    `outline` has the signals' shape and units. It is the generator, unless that makes only patches.
    `given_latents` are a caller's first Z for each example, which no checkpoint holds.
    """

    medium: Medium
    settings: Settings[OptionsT]
    record: Record[SchemaT]
    model: GenerativeModel
    sampler: Sampler
    shard: Shard
    summary: Summary = field(default_factory=Summary)
    course: Course = field(default_factory=Course)
    calibration: Calibration = field(default_factory=Calibration)
    given_latents: Tensor | None = None

    def __post_init__(self) -> None:
        self.outline: Generator = self.model.generator
        self.kept: list[tuple[str, nn.Module]] = [("", self.model), ("", self.summary)]

    @property
    def options(self) -> OptionsT:
        return self.settings.options

    @property
    def schema(self) -> SchemaT:
        return self.record.schema

    def keep(self, prefix: str, module: Module) -> Module:
        """Have the checkpoint hold a module's tensors, with this before their names."""
        self.kept.append((prefix, module))
        return module

    def tensors(self) -> dict[str, Tensor]:
        """All the tensors that are kept, by their names in a checkpoint."""
        return {
            name: tensor
            for prefix, module in self.kept
            for name, tensor in module.state_dict(prefix=prefix).items()
        }

    def place(self, runtime: Runtime) -> None:
        """Move all that is kept to a device, and use its kernels and its precision."""
        self.model.place(runtime)
        for _, module in self.kept:
            module.to(runtime.device)
        # The 8 bits of bfloat16 suit pictures, but would be heard in a sound and seen in a table.
        self.model.generator.autocast &= self.medium.bounded

    def schedule(
        self, name: str, budget: Budget, share: float = 1.0, rounds: Rounds | None = None
    ) -> Schedule:
        """The schedule of the next stage, which gets a `share` of what is left of `--minutes`."""
        settings = self.settings
        state = self.course.reach(name)
        if settings.shares_minutes:
            budget = replace(budget, minutes=self.course.minutes_for(name, settings.minutes, share))
        seed = settings.seed if name == MAIN else derive_seed(settings.seed, name)
        return Schedule(name, budget, state, seed, self.shard.group, rounds or Rounds())

    def narrow_to(self, shard: Shard) -> None:
        """Let go of the examples that other processes own."""
        self.shard = shard
        self.model.latents = self.model.latents[shard.keys(self.settings.chains_an_example)]
        if self.model.conditions is not None:
            self.model.conditions = self.model.conditions[shard.rows]
        self.record.names = [self.record.names[row] for row in shard.rows.tolist()]
