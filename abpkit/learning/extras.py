"""What is done between the iterations of Algorithm 1."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from abpkit.core.loop import Visit
from abpkit.model.model import GenerativeModel
from abpkit.runtime.errors import AbpError
from abpkit.runtime.shard import Shard


class Extra:
    """This base class does nothing."""

    @property
    def will_wait(self) -> bool:
        """Whether the next `before` makes the host wait for the device."""
        return False

    def before(self, visit: Visit) -> None:
        pass

    def settle(self, last: bool) -> None:
        """Make the model ready to be saved and used as it stands."""


@dataclass(frozen=True)
class PriorFitting(Extra):
    """Fits the prior to the latents that `lifelike` picks."""

    model: GenerativeModel
    lifelike: Callable[[Tensor], Tensor]
    shard: Shard

    def settle(self, last: bool) -> None:
        model = self.model
        latents = self.shard.assemble(model.generator.interior(self.lifelike(model.latents)))
        if latents is not None:
            with model.prior_on_cpu() as prior:
                prior.fit(latents, model.curvature.cpu())
        self.shard.group.broadcast_state(model.prior)


def check_finite(step: int, *tensors: Tensor) -> None:
    """Stop a run that has diverged."""
    if not all(tensor.isfinite().all() for tensor in tensors):
        raise AbpError(
            f"Training diverged by step {step}. "
            "Lower --learning-rate or --step-size, or raise --sigma."
        )
