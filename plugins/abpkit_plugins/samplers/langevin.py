"""The paper's sampler, by its name."""

from abpkit.core import Langevin, Sampler
from abpkit.plugin import hookimpl


@hookimpl
def abp_samplers() -> dict[str, type[Sampler]]:
    return {"langevin": Langevin}
