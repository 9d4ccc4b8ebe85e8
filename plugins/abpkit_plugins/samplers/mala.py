"""The Metropolis-adjusted Langevin algorithm, by its name."""

from abpkit.core import Mala, Sampler
from abpkit.plugin import hookimpl


@hookimpl
def abp_samplers() -> dict[str, type[Sampler]]:
    return {"mala": Mala}
