"""What the runs of all kinds have in common."""

from dataclasses import dataclass, field
from typing import Any

from abpkit.learning.course import Course
from abpkit.media.base import Medium
from abpkit.media.formats import Facts
from abpkit.methods.settings import Settings
from abpkit.model.model import GenerativeModel
from abpkit.model.summary import Summary
from abpkit.runtime.shard import Shard
from abpkit.validation.calibration import Calibration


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
    """Where several processes train, each holds the names and the latents of its own `shard`."""

    medium: Medium
    settings: Settings
    record: Record
    model: GenerativeModel
    shard: Shard
    summary: Summary = field(default_factory=Summary)
    course: Course = field(default_factory=Course)
    calibration: Calibration = field(default_factory=Calibration)

    def narrow_to(self, shard: Shard) -> None:
        """Let go of the examples that other processes own."""
        self.shard = shard
        self.model.latents = self.model.latents[shard.keys(self.settings.copies)]
        self.record.names = [self.record.names[row] for row in shard.rows.tolist()]
