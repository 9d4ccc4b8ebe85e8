"""A stage that only the first process of a group works on."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from abpkit.core.loop import Energy, Steps, Visit
from abpkit.runtime.distributed import Group


@dataclass(frozen=True)
class OnRoot(Steps[Any]):
    """The others keep time with it, and are then given the `learned` weights.

    steps: the root's. None in any other process.
    """

    steps: Steps[Any] | None
    learned: nn.Module
    group: Group

    def infer(self, visit: Visit) -> Any:
        return self.steps.infer(visit) if self.steps else None

    def learn(self, visit: Visit, inferred: Any) -> Energy:
        return self.steps.learn(visit, inferred) if self.steps else Energy(torch.zeros(()), 0)

    def settle(self, last: bool) -> None:
        if self.steps:
            self.steps.settle(last)
        self.group.broadcast_state(self.learned)

    def carried(self) -> dict[str, Tensor]:
        return self.steps.carried() if self.steps else {}
