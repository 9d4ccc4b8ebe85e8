"""What the kinds that plugins add share: arrays of one shape, and a network."""

from typing import Any

from abpkit.arrays.medium import Arrays
from abpkit.arrays.method import ArrayMethod
from abpkit.methods.defaults import NO_BUDGET, Defaults
from abpkit.methods.kind import Clues, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.data_kind import DataKind
from abpkit.network.options import FAST, PAPER_SHORT, NetworkOptions
from abpkit.runtime.errors import AbpError, blaming, unknown_name

PARTS: Defaults = {"generator": "vector", "prior": "gaussian", "latent_dim": 10}
USUAL_RECIPE: Defaults = (
    FAST
    | {"sigma": 0.5, "learn_sigma": True, "robustness": 0.0, "batch_size": 64}
    | {"sampler": "hmc", "step_size": 0.5, "temperature": 1.0, "weight_decay": 0.0}
    | {"inference_steps": 50, "averaged_steps": 50, "updates": 2000, "minutes": 3}
)
RECIPE = ("sampler", "sigma", "learn_sigma", "steps", "step_size", "temperature", "batch_size")
OPEN_TO_A_PLUGIN = (*PARTS, *RECIPE, "learning_rate", "epochs", "minutes")


class PluginKind(Kind):
    """The kind that a plugin's `DataKind` describes."""

    options = NetworkOptions
    takes_conditions = True

    def __init__(self, name: str, part: DataKind) -> None:
        super().__init__(name)
        self.part = part
        self.medium = Arrays(part)
        own = dict(part.defaults)
        with blaming(f"--model {name}"):
            if part.axes not in (0, 1, 2):
                raise AbpError(f"its axes are {part.axes}. Give 0, 1 or 2.")
            if unknown := own.keys() - set(OPEN_TO_A_PLUGIN):
                raise unknown_name("its defaults", min(unknown), OPEN_TO_A_PLUGIN)
        budget = NO_BUDGET if own.keys() & NO_BUDGET.keys() else {}
        parts = PARTS | {name: own[name] for name in own.keys() & PARTS.keys()}
        self.defaults = {"fast": USUAL_RECIPE | parts | budget | own, "paper": PAPER_SHORT | parts}

    def method(self, run: Run) -> Method:
        return ArrayMethod(run, self.part)

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Any]:
        raise AbpError(f"--model {self.name}: this kind has no built-in example. Give DATA.")

    def recognises(self, clues: Clues) -> bool:
        return False
