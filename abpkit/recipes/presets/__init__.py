"""A preset chooses the parts that train, recover and synthesize, for any recipe."""

from typing import Any

from abpkit.inference.samplers import SAMPLERS
from abpkit.recipes import RECIPES
from abpkit.recipes.presets.fast import Fast
from abpkit.recipes.presets.paper import Paper
from abpkit.recipes.presets.scans import Scans
from abpkit.recipes.presets.series import Series
from abpkit.recipes.presets.tables import Tables
from abpkit.recipes.presets.wrapped import Wrapped
from abpkit.recipes.run import Run
from abpkit.recipes.settings import Settings, misplaced
from abpkit.runtime.errors import unknown_name

PRESETS: dict[str, type[Paper]] = {"paper": Paper, "fast": Fast, "wrapped": Wrapped}
_OF_ONE_MODEL: dict[str, type[Paper]] = {"grid": Series, "scan": Scans, "table": Tables}
NO_BUDGET: dict[str, Any] = {"epochs": None, "minutes": None, "updates": None}


def preset_of(run: Run) -> Paper:
    return _OF_ONE_MODEL.get(run.settings.model, PRESETS[run.settings.preset])(run)


def choose_settings(given: dict[str, Any]) -> Settings:
    """The recipe's defaults, overridden by the options that were given."""
    model, preset = given.get("model", "object"), given.get("preset", "fast")
    if model not in RECIPES:
        raise unknown_name("--model", model, RECIPES)
    recipe = RECIPES[model]
    if preset not in recipe.defaults:
        raise unknown_name("--preset", preset, recipe.defaults)
    for name in ("size", "fit", "sample_rate", "variables", "log", "types", *recipe.fixed):
        if name in given and name not in recipe.options:
            raise misplaced(name, model)
    defaults = recipe.defaults[preset] | {"model": model, "preset": preset}
    sampler = (defaults | given)["sampler"]
    if sampler not in SAMPLERS:
        raise unknown_name("--sampler", sampler, SAMPLERS)
    defaults["step_size"] = min(defaults["step_size"], SAMPLERS[sampler].LARGEST_STEP)
    if given.keys() & NO_BUDGET.keys():
        defaults |= NO_BUDGET
    if "sigma" in given:
        defaults["learn_sigma"] = False
    return Settings(**defaults | given)
