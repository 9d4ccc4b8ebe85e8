"""Everything that a plugin imports. The built-in plugins use nothing else of abpkit."""

from abpkit.data.measurements import Example, Measurements
from abpkit.media.arrays import read_array
from abpkit.media.pictures.files import read_mask
from abpkit.model.component import Layout
from abpkit.model.hooks import hookimpl
from abpkit.model.observation import GaussianLikelihood, Likelihood, Sensor
from abpkit.model.prior import Neighbours, Prior
from abpkit.runtime.errors import AbpError
from abpkit.runtime.linalg import conjugate_gradient

__all__ = [
    "AbpError",
    "Example",
    "GaussianLikelihood",
    "Layout",
    "Likelihood",
    "Measurements",
    "Neighbours",
    "Prior",
    "Sensor",
    "conjugate_gradient",
    "hookimpl",
    "read_array",
    "read_mask",
]
