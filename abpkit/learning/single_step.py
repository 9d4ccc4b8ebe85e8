"""A stage whose two steps are each exact, and are taken once."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.core.loop import Energy, Steps, Visit


@dataclass(frozen=True)
class SingleStep(Steps[Tensor]):
    """The steps in which `generate` infers f(Z), and `fit` learns from that in closed form."""

    generate: Callable[[], Tensor]
    fit: Callable[[Tensor], object]

    def infer(self, visit: Visit) -> Tensor:
        return self.generate()

    def learn(self, visit: Visit, inferred: Tensor) -> Energy:
        self.fit(inferred)
        return Energy(torch.zeros(()), 0)
