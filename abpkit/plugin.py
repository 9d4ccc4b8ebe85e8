"""Everything that a plugin imports. The built-in plugins use only this and `abpkit.core`."""

import functools
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from abpkit.core.linalg import conjugate_gradient
from abpkit.core.mixture.model import GaussianMixture
from abpkit.core.priors import Neighbours
from abpkit.core.tensors import crop_centre
from abpkit.data.measurements import Example, Measurements
from abpkit.media import masks
from abpkit.media.arrays import read_array
from abpkit.media.formats import Contents, Format, Formats
from abpkit.media.masks import masked_name
from abpkit.model.autoregression import AutoregressivePrior
from abpkit.model.component import Layout
from abpkit.model.data_kind import DataKind
from abpkit.model.field import FieldGenerator
from abpkit.model.generator import Generator
from abpkit.model.hooks import hookimpl
from abpkit.model.likelihood import GaussianLikelihood, Likelihood
from abpkit.model.mixture import MixtureGenerator
from abpkit.model.prior import Prior
from abpkit.model.registry import Registry
from abpkit.model.sensor import Sensor
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.limits import check_size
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


def read_mask(path: Path, size: Sequence[int]) -> Tensor:
    """A [1, *size] mask, which is True where a picture is painted or an .npy is not zero.

    When it is resized, a position is missing if any part of it was.

    Examples:
        >>> import numpy as np
        >>> np.save("mask.npy", [[0, 1]])
        >>> read_mask(Path("mask.npy"), (1, 4)).tolist()
        [[[False, False, True, True]]]
    """
    return masks.read_mask(path, size, _formats())


@functools.cache
def _formats() -> Formats:
    return Registry().formats()
