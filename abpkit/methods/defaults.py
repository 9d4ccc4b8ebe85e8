"""The defaults that kinds start from, and how the caller's options replace them."""

from typing import Any

from abpkit.inference.samplers import SAMPLERS
from abpkit.methods.settings import Settings
from abpkit.runtime.errors import unknown_name

Defaults = dict[str, Any]

FAST: Defaults = {
    "sampler": "joint",
    "sigma": 0.3,
    "robustness": 3.0,
    "step_size": 1.0,
    "temperature": 0.3,
    "smoothing": 0.15,
    "learning_rate": 4e-3,
    "weight_decay": 0.1,
    "batch_size": 32,
    "inference_steps": 60,
    "averaged_steps": 10,
    "held_back": 0.04,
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
    "learning_rate": 1e-4,
    "weight_decay": 1e-4,
    "batch_size": 64,
    "epochs": 600,
    "inference_steps": 300,
    "averaged_steps": 0,
}
PAPER_SHORT: Defaults = PAPER | {"steps": 10, "step_size": 0.1}
NO_BUDGET: Defaults = {"epochs": None, "minutes": None, "updates": None}


def settings_from(defaults: Defaults, given: dict[str, Any]) -> Settings:
    """Some defaults, overridden by the options that were given."""
    sampler = (defaults | given)["sampler"]
    if sampler not in SAMPLERS:
        raise unknown_name("--sampler", sampler, SAMPLERS)
    implied: Defaults = {"step_size": min(defaults["step_size"], SAMPLERS[sampler].LARGEST_STEP)}
    if given.keys() & NO_BUDGET.keys():
        implied |= NO_BUDGET | {"shares_minutes": "minutes" in given}
    if "sigma" in given:
        implied["learn_sigma"] = False
    return Settings(**defaults | implied | given)
