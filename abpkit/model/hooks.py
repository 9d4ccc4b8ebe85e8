"""The pluggy hooks. A plugin is a module named in the `abpkit` entry-point group."""

from collections.abc import Mapping

import pluggy

from abpkit.model.observation import Likelihood, Sensor
from abpkit.model.prior import Prior

hookspec = pluggy.HookspecMarker("abpkit")
hookimpl = pluggy.HookimplMarker("abpkit")


@hookspec
def abp_observations() -> Mapping[str, type[Sensor] | type[Likelihood]] | None:
    """Return the classes that `--obs` may name."""


@hookspec
def abp_priors() -> Mapping[str, type[Prior]] | None:
    """Return the classes that `--prior` may name."""
