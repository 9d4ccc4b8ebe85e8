"""The defaults that every kind starts from, and how the caller's options replace them."""

from typing import Any

from abpkit.methods.settings import Settings, split_settings

Defaults = dict[str, Any]

USUAL: Defaults = {
    "sampler": "joint",
    "sigma": 0.3,
    "robustness": 3.0,
    "batch_size": 32,
    "held_back": 0.04,
}
NO_BUDGET: Defaults = {"epochs": None, "minutes": None, "updates": None}
TEMPERED = ("joint", "langevin")  # Only these samplers take a kind's own temperature.
SHORT_RUN_STEPS = 20


def settings_from(options: type[Any], defaults: Defaults, given: dict[str, Any]) -> Settings:
    """Some defaults, overridden by what was given. `options` is the class of the kind's own."""
    implied: Defaults = {}
    if given.keys() & NO_BUDGET.keys():
        implied |= NO_BUDGET | {"shares_minutes": "minutes" in given}
    if "sigma" in given and defaults.get("learn_sigma"):
        implied["learn_sigma"] = False
    if given.get("start") == "prior":
        steps = given.get("steps", max(SHORT_RUN_STEPS, defaults.get("steps", 1)))
        implied |= {"steps": steps, "recovery_steps": steps, "hold": 0.0}
    shared, own = split_settings(defaults | implied | given)
    return Settings(**shared, options=options(**own))
