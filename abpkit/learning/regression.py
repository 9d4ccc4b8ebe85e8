"""The steps of a network whose inputs are all observed, so that only W is unknown."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from abpkit.core.loop import Energy, Steps, Visit

BATCH_SIZE = 512
RISING_SHARE = 0.3  # Of the budget. The rate then falls to zero.
FIRST_RATE = 0.04  # As a share of the peak.

Loss = Callable[[Tensor, int], Tensor]  # The mean over some cases, at a step.


def one_cycle(done: float) -> float:
    """The height of Smith's one-cycle schedule, from 0 to 1, when so much of it is done."""
    if done < RISING_SHARE:
        return (1 - math.cos(math.pi * done / RISING_SHARE)) / 2
    return (1 + math.cos(math.pi * (done - RISING_SHARE) / (1 - RISING_SHARE))) / 2


class Regression(Steps[Tensor]):
    """AdamW on minibatches of `n_cases` cases.

    groups: the weights, in lists that each have their weight decay. rate: the peak learning rate.
    """

    def __init__(
        self,
        loss: Loss,
        n_cases: int,
        groups: Sequence[tuple[Sequence[Tensor], float]],
        rate: float,
        carried: dict[str, Tensor],
    ) -> None:
        self.loss = loss
        self.n_cases = n_cases
        self.rate = rate
        self.weights = [weight for weights, _ in groups for weight in weights]
        options = [{"params": weights, "weight_decay": decay} for weights, decay in groups]
        self.rule = torch.optim.AdamW(options, rate, fused=True)
        _restore_moments(self.rule, self.weights, carried)

    def infer(self, visit: Visit) -> Tensor:
        """Nothing is hidden, so this only draws the minibatch."""
        rng = torch.Generator().manual_seed(visit.seed)
        return torch.randint(self.n_cases, (BATCH_SIZE,), generator=rng)

    def learn(self, visit: Visit, inferred: Tensor) -> Energy:
        height = one_cycle(visit.done)
        floor = FIRST_RATE if visit.done < RISING_SHARE else 0.0
        for group in self.rule.param_groups:
            group["lr"] = self.rate * (floor + (1 - floor) * height)
            group["betas"] = (0.95 - 0.1 * height, 0.999)  # Momentum moves against the rate.
        with torch.enable_grad():
            loss = self.loss(inferred, visit.step)
            loss.backward()
        self.rule.step()
        self.rule.zero_grad()
        return Energy(loss.detach(), 1)

    def carried(self) -> dict[str, Tensor]:
        return _moments_of(self.rule, self.weights)


def _moments_of(rule: torch.optim.Optimizer, weights: Sequence[Tensor]) -> dict[str, Tensor]:
    """The state that resuming needs."""
    return {
        f"{index}.{name}": value
        for index, weight in enumerate(weights)
        for name, value in rule.state.get(weight, {}).items()
    }


def _restore_moments(
    rule: torch.optim.Optimizer, weights: Sequence[Tensor], tensors: dict[str, Tensor]
) -> None:
    for key, value in tensors.items():
        index, name = key.split(".")
        weight = weights[int(index)]
        # A fused update needs each moment laid out in memory as its weight is.
        like = value if name == "step" else weight
        rule.state[weight][name] = torch.empty_like(like, device=weight.device).copy_(value)
