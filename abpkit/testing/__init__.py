"""The contract checks that every built-in plugin passes. Call them from your own tests.

Each takes an object, or a spec, and then also checks that the plugin is installed. Each raises
`AssertionError`.
"""

from abpkit.testing.formats import check_format
from abpkit.testing.kinds import check_kind
from abpkit.testing.parts import check_generator, check_observation, check_prior
from abpkit.testing.samplers import check_sampler

__all__ = [
    "check_format",
    "check_generator",
    "check_kind",
    "check_observation",
    "check_prior",
    "check_sampler",
]
