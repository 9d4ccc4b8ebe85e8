"""How W moves: the paper's clipped momentum, or AdamW on a schedule."""

from collections.abc import Sequence

import torch
from torch import Tensor

from abpkit.core.loop import Visit
from abpkit.model.model import GenerativeModel
from abpkit.runtime.distributed import Group

WARM_UP_STEPS = 50
PAPER_MOMENTUM = 0.5
PAPER_LARGEST_GRADIENT = 30.0


class Optimiser:
    """Sums over processes the gradient that a learning pass left in `.grad`, and applies it."""

    def __init__(self, model: GenerativeModel, rate: float, decay: float, group: Group) -> None:
        self.rate = rate
        self.group = group
        of_prior = [weight for weight in model.prior.parameters() if weight.requires_grad]
        self.weights = [*model.generator.weights, *of_prior]
        parts = [(model.generator.weights, decay), (of_prior, 0.0)]
        self.rule = self._rule([{"params": part, "weight_decay": x} for part, x in parts if part])
        self.rule.zero_grad()

    def _rule(self, groups: list[dict[str, object]]) -> torch.optim.Optimizer:
        raise NotImplementedError

    def _condition(self, gradients: list[Tensor], visit: Visit) -> None:
        raise NotImplementedError

    def step(self, visit: Visit) -> None:
        gradients = [weight.grad for weight in self.weights if weight.grad is not None]
        self.group.sum_in_place(gradients)
        self._condition(gradients, visit)
        self.rule.step()
        self.rule.zero_grad()

    def tensors(self) -> dict[str, Tensor]:
        return moments_of(self.rule, self.weights)

    def restore(self, tensors: dict[str, Tensor]) -> None:
        restore_moments(self.rule, self.weights, tensors)


class ClippedMomentum(Optimiser):
    def _rule(self, groups: list[dict[str, object]]) -> torch.optim.Optimizer:
        return torch.optim.SGD(groups, self.rate, PAPER_MOMENTUM)

    def _condition(self, gradients: list[Tensor], visit: Visit) -> None:
        batch_size = int(self.group.sum(torch.tensor(len(visit.rows))))
        for gradient in gradients:
            gradient /= (gradient.abs().max() / PAPER_LARGEST_GRADIENT).clamp(min=batch_size)


class ScheduledAdamW(Optimiser):
    """The rate warms up, and falls to zero over the second half of the budget."""

    def _rule(self, groups: list[dict[str, object]]) -> torch.optim.Optimizer:
        fused = all(w.is_floating_point() and not w.is_meta for w in self.weights)
        return torch.optim.AdamW(groups, self.rate, (0.9, 0.99), fused=fused)

    def _condition(self, gradients: list[Tensor], visit: Visit) -> None:
        for group in self.rule.param_groups:
            group["lr"] = self.rate * min((visit.step + 1) / WARM_UP_STEPS, 1, 2 * (1 - visit.done))


def moments_of(rule: torch.optim.Optimizer, weights: Sequence[Tensor]) -> dict[str, Tensor]:
    """The state that resuming needs."""
    return {
        f"{index}.{name}": value
        for index, weight in enumerate(weights)
        for name, value in rule.state.get(weight, {}).items()
    }


def restore_moments(
    rule: torch.optim.Optimizer, weights: Sequence[Tensor], tensors: dict[str, Tensor]
) -> None:
    for key, value in tensors.items():
        index, name = key.split(".")
        weight = weights[int(index)]
        # A fused update needs each moment laid out in memory as its weight is.
        like = value if name == "step" else weight
        rule.state[weight][name] = torch.empty_like(like, device=weight.device).copy_(value)
