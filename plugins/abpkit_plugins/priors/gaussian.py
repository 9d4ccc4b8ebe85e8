"""Z ~ N(0, I)."""

from abpkit.plugin import Prior, hookimpl


class Gaussian(Prior):
    """Independent standard normal factors, as in the paper."""


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"gaussian": Gaussian}
