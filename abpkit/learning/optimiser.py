"""How W moves: the paper's clipped momentum, or AdamW on a schedule."""

import torch
from torch import Tensor

from abpkit.model.model import Model

WARM_UP_STEPS = 50
_FEWEST_EXAMPLES = 200  # The decay that fewer would ask for leaves nothing of W.
PAPER_MOMENTUM = 0.5
PAPER_LARGEST_GRADIENT = 30.0


class Optimiser:
    """Applies the gradient that a learning pass left in the weights' `.grad`."""

    def __init__(self, model: Model) -> None:
        self.settings, self.record, self.team = model.settings, model.record, model.share.team
        self.weights = list(model.generator.parameters())
        rate, decay = self.settings.learning_rate, self.settings.weight_decay
        decay += self.settings.weight_prior / max(model.share.total, _FEWEST_EXAMPLES)
        self.rule: torch.optim.Optimizer
        if self.settings.tuned:
            fused = model.runtime.device.type in ("cpu", "cuda")
            self.rule = torch.optim.AdamW(
                self.weights, rate, (0.9, 0.99), weight_decay=decay, fused=fused
            )
        else:
            self.rule = torch.optim.SGD(self.weights, rate, PAPER_MOMENTUM, weight_decay=decay)

    def step(self, batch_size: int, done: float) -> None:
        gradients = [weight.grad for weight in self.weights if weight.grad is not None]
        self.team.sum_in_place(gradients)
        if self.settings.tuned:
            # The rate falls to zero over the second half of the budget.
            scale = min((self.record.step + 1) / WARM_UP_STEPS, 1, 2 * (1 - done))
            self.rule.param_groups[0]["lr"] = self.settings.learning_rate * scale
        else:
            batch_size = int(self.team.sum(torch.tensor(batch_size)))
            for gradient in gradients:
                gradient /= (gradient.abs().max() / PAPER_LARGEST_GRADIENT).clamp(min=batch_size)
        self.rule.step()
        self.rule.zero_grad()

    def tensors(self) -> dict[str, Tensor]:
        """The state that resuming needs."""
        return {
            f"{index}.{name}": value
            for index, weight in enumerate(self.weights)
            for name, value in self.rule.state.get(weight, {}).items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        for key, value in tensors.items():
            index, name = key.split(".")
            weight = self.weights[int(index)]
            # A fused update needs each moment laid out in memory as its weight is.
            blank = torch.empty_like(weight) if value.ndim else weight.new_empty(())
            self.rule.state[weight][name] = blank.copy_(value)
