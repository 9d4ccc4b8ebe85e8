"""Everything that a plugin imports. The built-in plugins use only this and `abpkit.core`."""

import importlib
from typing import TYPE_CHECKING

from abpkit.media.arrays import read_array
from abpkit.media.formats import Contents, Format
from abpkit.model.hooks import hookimpl
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.limits import check_size

if TYPE_CHECKING:
    from abpkit.core.linalg import conjugate_gradient
    from abpkit.core.mixture.model import GaussianMixture
    from abpkit.core.priors import Neighbours
    from abpkit.core.tensors import crop_centre
    from abpkit.data.measurements import Example, Measurements
    from abpkit.media.masks import masked_name
    from abpkit.model.autoregression import AutoregressivePrior
    from abpkit.model.component import Layout
    from abpkit.model.data_kind import DataKind
    from abpkit.model.field import FieldGenerator
    from abpkit.model.generator import Generator
    from abpkit.model.likelihood import GaussianLikelihood, Likelihood
    from abpkit.model.mixture import MixtureGenerator
    from abpkit.model.painted import read_mask
    from abpkit.model.prior import Prior
    from abpkit.model.sensor import Sensor
    from abpkit.signals.patches import PatchAverage, patch_cells

__all__ = [
    "AbpError",
    "AbpWarning",
    "AutoregressivePrior",
    "Contents",
    "DataKind",
    "Example",
    "FieldGenerator",
    "Format",
    "GaussianLikelihood",
    "GaussianMixture",
    "Generator",
    "Layout",
    "Likelihood",
    "Measurements",
    "MixtureGenerator",
    "Neighbours",
    "PatchAverage",
    "Prior",
    "Sensor",
    "check_size",
    "conjugate_gradient",
    "crop_centre",
    "hookimpl",
    "masked_name",
    "patch_cells",
    "read_array",
    "read_mask",
]


# These need torch, which takes seconds to load, and a format does not.
_HOMES = {
    "AutoregressivePrior": "abpkit.model.autoregression",
    "DataKind": "abpkit.model.data_kind",
    "Example": "abpkit.data.measurements",
    "FieldGenerator": "abpkit.model.field",
    "GaussianLikelihood": "abpkit.model.likelihood",
    "GaussianMixture": "abpkit.core.mixture.model",
    "Generator": "abpkit.model.generator",
    "Layout": "abpkit.model.component",
    "Likelihood": "abpkit.model.likelihood",
    "Measurements": "abpkit.data.measurements",
    "MixtureGenerator": "abpkit.model.mixture",
    "Neighbours": "abpkit.core.priors",
    "PatchAverage": "abpkit.signals.patches",
    "Prior": "abpkit.model.prior",
    "Sensor": "abpkit.model.sensor",
    "conjugate_gradient": "abpkit.core.linalg",
    "crop_centre": "abpkit.core.tensors",
    "masked_name": "abpkit.media.masks",
    "patch_cells": "abpkit.signals.patches",
    "read_mask": "abpkit.model.painted",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'abpkit.plugin' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
