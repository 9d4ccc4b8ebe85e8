"""The pluggy hooks. A plugin is a module named in the `abpkit` entry-point group."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:  # They need torch, and a format does not.
    from abpkit.core.samplers import Sampler
    from abpkit.media.formats import Format
    from abpkit.model.data_kind import DataKind
    from abpkit.model.generator import Generator
    from abpkit.model.likelihood import Likelihood
    from abpkit.model.prior import Prior
    from abpkit.model.sensor import Sensor

hookspec = pluggy.HookspecMarker("abpkit")
hookimpl = pluggy.HookimplMarker("abpkit")


@hookspec
def abp_observations() -> Mapping[str, type[Sensor] | type[Likelihood]] | None:
    """Return the classes that `--obs` may name."""


@hookspec
def abp_priors() -> Mapping[str, type[Prior]] | None:
    """Return the classes that `--prior` may name."""


@hookspec
def abp_generators() -> Mapping[str, type[Generator]] | None:
    """Return the classes that `--generator` may name."""


@hookspec
def abp_samplers() -> Mapping[str, type[Sampler]] | None:
    """Return the classes that `--sampler` may name."""


@hookspec
def abp_kinds() -> Mapping[str, type[DataKind]] | None:
    """Return the classes that `--model` may name, besides the built-in kinds."""


@hookspec
def abp_formats() -> Mapping[str, type[Format]] | None:
    """Return the file formats that DATA may have."""
