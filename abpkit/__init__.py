"""Train generator networks by alternating back-propagation.

The public API is the names here, `abpkit.core`, `abpkit.plugin`, `abpkit.sklearn` and
`abpkit.testing`. All else may change.
"""

import importlib
from typing import TYPE_CHECKING

from abpkit.runtime.errors import AbpError, AbpWarning

if TYPE_CHECKING:
    from abpkit.api import (
        Evaluation,
        Model,
        Progress,
        Result,
        Samples,
        doctor,
        evaluate,
        fill,
        infer,
        info,
        load,
        plugins,
        synthesize,
        train,
        wrap,
    )

__version__ = "0.6.0"
__all__ = [
    "AbpError",
    "AbpWarning",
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
    "load",
    "plugins",
    "synthesize",
    "train",
    "wrap",
]


def __getattr__(name: str) -> object:
    # Importing torch takes seconds, and `abp --help` does not need it.
    if name in __all__:
        return getattr(importlib.import_module("abpkit.api"), name)
    if name in ("core", "sklearn"):
        return importlib.import_module(f"abpkit.{name}")
    raise AttributeError(f"module 'abpkit' has no attribute '{name}'")
