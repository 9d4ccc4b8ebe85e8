"""The defaults of `--preset fast` and `--preset paper`, for each model."""

import math
from dataclasses import replace
from typing import Any

from abpkit.inference.samplers import SAMPLERS
from abpkit.media import MEDIA
from abpkit.recipes.settings import Settings, misplaced
from abpkit.runtime.errors import unknown_name

Recipe = dict[str, Any]

_FAST: Recipe = {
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
_FAST_FIELD: Recipe = _FAST | {
    "prior": "patches",
    "robustness": 0.0,
    "step_size": 0.7,
    "learning_rate": 2e-3,
    "batch_size": 1,
    "copies": 8,
    "minutes": 1,
}
_FAST_DYNAMIC: Recipe = _FAST | {
    "prior": "var",
    "sigma": 0.1,
    "learn_sigma": True,
    "robustness": 1.0,
    "batch_size": 16,
    "minutes": 2,
}
_FAST_TABLE: Recipe = _FAST | {
    "prior": "gaussian",
    "sampler": "hmc",
    "sigma": 0.5,
    "learn_sigma": True,
    "robustness": 0.0,
    "step_size": 0.5,
    "temperature": 1.0,
    "learning_rate": 1e-2,
    "batch_size": 256,
    "inference_steps": 50,
    "averaged_steps": 100,
    "weight_decay": 0.0,
    "updates": 2000,
    "minutes": 3,
}
_PAPER: Recipe = {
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
_PAPER_SHORT: Recipe = _PAPER | {"steps": 10, "step_size": 0.1}

PRESETS: dict[str, dict[str, Recipe]] = {
    "fast": {
        "object": _FAST
        | {
            "network": "layered",
            "altered": True,
            "rounded": True,
            "copies": 16,
            "inference_steps": 20,
            "averaged_steps": 6,
            "latent_dim": 100,
            "prior": "mixture",
            "weight_decay": 0.15,
            "learning_rate": 6e-3,
            "hold": 0.05,
            "minutes": 3,
        },
        "texture": _FAST_FIELD | {"network": "texture", "latent_dim": 24, "sigma": 0.1},
        "sound": _FAST_FIELD | {"network": "sound", "latent_dim": 32, "sigma": 0.05},
        "dynamic": _FAST_DYNAMIC | {"network": "dynamic", "latent_dim": 20},
        "linear": _FAST_TABLE | {"network": "linear", "latent_dim": 10},
        "vector": _FAST_TABLE
        | {"network": "vector", "latent_dim": 20, "robustness": 0.5, "weight_prior": 500},
    },
    "paper": {
        "object": _PAPER | {"network": "paper-object", "latent_dim": 100},
        "texture": _PAPER_SHORT | {"network": "paper-texture", "latent_dim": 1},
        "sound": _PAPER_SHORT | {"network": "paper-sound", "latent_dim": 1, "sample_rate": 11025},
        "dynamic": _PAPER | {"network": "paper-object", "latent_dim": 20, "prior": "var"},
        "linear": _PAPER_SHORT | {"network": "linear", "latent_dim": 10},
        "vector": _PAPER_SHORT | {"network": "vector", "latent_dim": 20},
    },
}
# What a checkpoint of each model may name. `object` is also a network, that of format 1.
NETWORKS_OF = {
    model: {model, *(preset[model]["network"] for preset in PRESETS.values())}
    for model in PRESETS["fast"]
}
VISITS_TO_A_COPY = 12  # With fewer, its Z has no time to leave its start.
VALUES_A_MINUTE = 4e8  # About what two slow cores train on. Not timed, so that seeds repeat.
FEWEST_FACTORS_TO_ALTER = 10  # Fewer have none to spare for shifts and tints.
NO_BUDGET: Recipe = {"epochs": None, "minutes": None, "updates": None}
_ONLY_WITH_AXES = {"size": 2, "fit": 2, "sample_rate": 1}


def choose_settings(given: Recipe) -> Settings:
    """The preset's settings, overridden by the options that were given."""
    model, preset = given.get("model", "object"), given.get("preset", "fast")
    if preset not in PRESETS:
        raise unknown_name("--preset", preset, PRESETS)
    if model not in PRESETS[preset]:
        raise unknown_name("--model", model, PRESETS[preset])
    for name, axes in _ONLY_WITH_AXES.items():
        if name in given and MEDIA[model].axes != axes:
            raise misplaced(name, model)
    recipe = PRESETS[preset][model] | {"model": model, "preset": preset}
    sampler = (recipe | given)["sampler"]
    if sampler not in SAMPLERS:
        raise unknown_name("--sampler", sampler, SAMPLERS)
    recipe["step_size"] = min(recipe["step_size"], SAMPLERS[sampler].LARGEST_STEP)
    if given.keys() & NO_BUDGET.keys():
        recipe |= NO_BUDGET
    if "sigma" in given:
        recipe["learn_sigma"] = False
    return Settings(**recipe | given)


def with_copies(settings: Settings, count: float, shape: tuple[int, ...]) -> Settings:
    """The settings, with as many altered copies of `count` pictures as the budget can train."""
    if not settings.altered:
        return settings
    by_time = (settings.minutes or math.inf) * VALUES_A_MINUTE / (3 * math.prod(shape[1:]) * count)
    epochs = min(settings.epochs or math.inf, by_time)
    most = settings.copies if settings.latent_dim >= FEWEST_FACTORS_TO_ALTER else 1
    return replace(settings, copies=max(1, int(min(epochs / VISITS_TO_A_COPY, most))))
