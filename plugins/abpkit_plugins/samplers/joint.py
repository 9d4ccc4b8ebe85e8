"""Z and W from one backward pass."""

from abpkit.core import Langevin, Sampler
from abpkit.plugin import hookimpl


class Joint(Langevin):
    """Langevin dynamics whose last step of a visit reuses the gradient of the learning pass."""

    reuses_learning_pass = True


@hookimpl
def abp_samplers() -> dict[str, type[Sampler]]:
    return {"joint": Joint}
