"""Everything that a plugin imports. The built-in plugins use nothing else of abpkit."""

from abpkit.component import Layout
from abpkit.errors import AbpError
from abpkit.hooks import hookimpl
from abpkit.linalg import conjugate_gradient
from abpkit.measurements import Example, Measurements
from abpkit.media.arrays import read_array
from abpkit.media.picture_files import read_mask
from abpkit.observation import GaussianLikelihood, Likelihood, Sensor
from abpkit.prior import Neighbours, Prior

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
