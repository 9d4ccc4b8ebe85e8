"""Hamiltonian Monte Carlo, by its name."""

from abpkit.core import Hmc, Sampler
from abpkit.plugin import hookimpl


@hookimpl
def abp_samplers() -> dict[str, type[Sampler]]:
    return {"hmc": Hmc}
