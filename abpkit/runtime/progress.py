"""How long jobs tell their caller where they are."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """A report from a job.

    stage: "training", "validating", "inferring", "refining", "annealing" or "writing".
    done: the share of that stage, from 0 to 1.
    step, epoch: in training, how many have ended.
    energy: in training, -log p(Y | Z) for each observed value, up to a constant.
    part: in training, what is being learned, such as "generator". Each goes from 0 to 1.

    Examples:
        >>> progress = Progress("training", done=0.25, step=50)
        >>> f"{progress.stage} {progress.done:.0%}"
        'training 25%'
    """

    stage: str
    done: float
    step: int = 0
    epoch: float = 0.0
    energy: float | None = None
    part: str = ""


Reporter = Callable[[Progress], object]


def silent(progress: Progress) -> None:
    """The reporter that tells no one."""


Report = Callable[[float], object]  # Is told the share of some work that is done.


def unreported(done: float) -> None:
    """The `Report` that tells no one."""
