"""The options of back-propagation, and the recipes that kinds with a network start from."""

from dataclasses import dataclass

from abpkit.learning.optimiser import ClippedMomentum, Optimiser, ScheduledAdamW
from abpkit.learning.soap import Soap
from abpkit.methods.defaults import USUAL, Defaults
from abpkit.runtime.errors import unknown_name

OPTIMISERS: dict[str, type[Optimiser]] = {
    "soap": Soap,
    "adamw": ScheduledAdamW,
    "momentum": ClippedMomentum,
}
STARTS = ("warm", "prior")


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """How Z is inferred, and how W is learned, where both follow a gradient."""

    steps: int = 1  # The paper's l.
    step_size: float
    temperature: float = 1.0
    start: str = "warm"  # A visit starts where the last one ended, or else from N(0, I).
    optimiser: str
    learning_rate: float
    prior_learning_rate: float | None = None  # By default it is the prior's own, or else W's.
    weight_decay: float
    weight_prior: float = 0.0  # More weight decay, divided by the number of examples.
    learn_sigma: bool = False
    hold: float = 0.1  # For this share of a `fast` run, W catches up with the Z that PCA gave.
    inference_steps: int
    averaged_steps: int  # A recovery is the mean of f over this many draws of Z.
    recovery_steps: int | None = None  # If given, a recovery is just so many steps of the sampler.
    restarts: int = 1  # It is the best from so many starts.

    def __post_init__(self) -> None:
        if self.optimiser not in OPTIMISERS:
            raise unknown_name("optimiser", self.optimiser, OPTIMISERS)
        if self.start not in STARTS:
            raise unknown_name("--start", self.start, STARTS)


FAST: Defaults = USUAL | {
    "step_size": 1.0,
    "temperature": 0.3,
    "optimiser": "adamw",
    "learning_rate": 4e-3,
    "weight_decay": 0.1,
    "inference_steps": 60,
    "averaged_steps": 10,
}
FAST_FIELD: Defaults = FAST | {
    "prior": "patches",
    "robustness": 0.0,
    "step_size": 0.7,
    "learning_rate": 2e-3,
    "batch_size": 1,
    "copies": 8,
    "minutes": 1,
}
PAPER: Defaults = {
    "prior": "gaussian",
    "sampler": "langevin",
    "sigma": 0.3,
    "steps": 30,
    "step_size": 0.3,
    "optimiser": "momentum",
    "learning_rate": 1e-4,
    "weight_decay": 1e-4,
    "batch_size": 64,
    "epochs": 600,
    "inference_steps": 300,
    "averaged_steps": 0,
}
PAPER_SHORT: Defaults = PAPER | {"steps": 10, "step_size": 0.1}
