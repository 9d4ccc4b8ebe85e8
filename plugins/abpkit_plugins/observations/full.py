"""Y = f(Z) + ε."""

from abpkit.plugin import Sensor, hookimpl


class Full(Sensor):
    """Everything is observed, with noise."""


@hookimpl
def abp_observations() -> dict[str, type[Sensor]]:
    return {"full": Full}
