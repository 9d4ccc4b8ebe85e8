"""Train generator networks by alternating back-propagation.

The public API is the names here, `abpkit.core`, `abpkit.plugin`, `abpkit.sklearn` and
`abpkit.testing`. All else may change.
"""

import importlib
from typing import TYPE_CHECKING

from abpkit.runtime.errors import AbpError, AbpWarning

if TYPE_CHECKING:
    from abpkit.api.doctoring import doctor
    from abpkit.api.evaluating import evaluate
    from abpkit.api.filling import fill
    from abpkit.api.inferring import infer
    from abpkit.api.inspecting import info, load, plugins
    from abpkit.api.results import Result, Samples
    from abpkit.api.surveying import inspect
    from abpkit.api.synthesizing import synthesize
    from abpkit.api.trained import Model
    from abpkit.api.training import train
    from abpkit.api.wrapping import wrap
    from abpkit.runtime.progress import Progress
    from abpkit.validation.evaluation import ColumnScores, Evaluation

__version__ = "0.6.0"
__all__ = [
    "AbpError",
    "AbpWarning",
    "ColumnScores",
    "Evaluation",
    "Model",
    "Progress",
    "Result",
    "Samples",
    "doctor",
    "evaluate",
    "fill",
    "infer",
    "info",
    "inspect",
    "load",
    "plugins",
    "synthesize",
    "train",
    "wrap",
]
_HOMES = {
    "ColumnScores": "validation.evaluation",
    "Evaluation": "validation.evaluation",
    "Model": "api.trained",
    "Progress": "runtime.progress",
    "Result": "api.results",
    "Samples": "api.results",
    "doctor": "api.doctoring",
    "evaluate": "api.evaluating",
    "fill": "api.filling",
    "infer": "api.inferring",
    "info": "api.inspecting",
    "inspect": "api.surveying",
    "load": "api.inspecting",
    "plugins": "api.inspecting",
    "synthesize": "api.synthesizing",
    "train": "api.training",
    "wrap": "api.wrapping",
}


def __getattr__(name: str) -> object:
    # Importing torch takes seconds, and neither `abp --help` nor `abp inspect` needs it.
    if name in _HOMES:
        return getattr(importlib.import_module(f"abpkit.{_HOMES[name]}"), name)
    if name in ("core", "sklearn"):
        return importlib.import_module(f"abpkit.{name}")
    raise AttributeError(f"module 'abpkit' has no attribute '{name}'")
