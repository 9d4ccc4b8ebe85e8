"""How W moves: the interface, the paper's clipped momentum, and AdamW on a schedule."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from abpkit.core.loop import Visit
from abpkit.runtime.devices import send
from abpkit.runtime.distributed import Group

WARM_UP_STEPS = 50
PAPER_MOMENTUM = 0.5
PAPER_LARGEST_GRADIENT = 30.0

Moments = dict[str, Tensor]  # What an optimiser keeps of one weight.


@dataclass(frozen=True)
class Weights:
    """Some weights that share their `decay`, and the `share` of the learning rate that they get."""

    tensors: Sequence[Tensor]
    decay: float = 0.0
    share: float = 1.0


@dataclass
class Optimiser:
    """A rule that moves the weights, given their gradient summed over a minibatch.

    The host's work is all in `prepare` and `observe`. So `update` can be part of a compiled graph,
    which is why it is handed the tensors that it changes.
    """

    parts: Sequence[Weights]
    rate: float
    group: Group
    moments: list[Moments] = field(init=False)
    scalars: Tensor = field(init=False)  # The numbers of this step that `update` needs.

    def __post_init__(self) -> None:
        self.weights = [weight for part in self.parts for weight in part.tensors]
        self.decays = [part.decay for part in self.parts for _ in part.tensors]
        self.shares = [part.share for part in self.parts for _ in part.tensors]
        self.moments = [self._first_moments(weight.detach()) for weight in self.weights]
        for weight in self.weights:
            weight.grad = None

    def _first_moments(self, weight: Tensor) -> Moments:
        raise NotImplementedError

    def _scalars(self, visit: Visit) -> list[float]:
        raise NotImplementedError

    def prepare(self, visit: Visit) -> None:
        """Send the numbers of a step, such as its learning rate, to the weights' device."""
        self.scalars = send(torch.tensor(self._scalars(visit)), self.weights[0].device)

    def update(
        self,
        weights: Sequence[Tensor],
        gradients: Sequence[Tensor],
        moments: Sequence[Moments],
        scalars: Tensor,
    ) -> None:
        """Move the weights and their moments, in place."""
        raise NotImplementedError

    def observe(self, gradients: Sequence[Tensor], visit: Visit) -> None:
        """Do whatever follows only some of the updates."""

    def step(self, visit: Visit) -> None:
        """Sum over the processes the gradient that a learning pass left, and apply it."""
        gradients = taken_gradients(self.weights)
        self.group.sum_in_place(gradients)
        self.prepare(visit)
        with torch.no_grad():
            self.update(self.weights, gradients, self.moments, self.scalars)
            self.observe(gradients, visit)

    def tensors(self) -> dict[str, Tensor]:
        """The state that resuming needs."""
        return {
            f"{index}.{name}": tensor
            for index, own in enumerate(self.moments)
            for name, tensor in own.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take up the state that `tensors` gave."""
        for name, tensor in self.tensors().items():
            if name in tensors:
                tensor.copy_(tensors[name])


def taken_gradients(weights: Sequence[Tensor]) -> list[Tensor]:
    """The `.grad` of each weight, which is then cleared. A weight that had no effect gets zeros."""
    gradients = [torch.zeros_like(x) if x.grad is None else x.grad for x in weights]
    for weight in weights:
        weight.grad = None
    return gradients


class ClippedMomentum(Optimiser):
    """The paper's rule: momentum on the mean gradient, whose largest value is clipped."""

    def _first_moments(self, weight: Tensor) -> Moments:
        return {"momentum_buffer": torch.zeros_like(weight)}

    def _scalars(self, visit: Visit) -> list[float]:
        return [float(self.group.sum(torch.tensor(len(visit.rows))))]

    def update(
        self,
        weights: Sequence[Tensor],
        gradients: Sequence[Tensor],
        moments: Sequence[Moments],
        scalars: Tensor,
    ) -> None:
        (batch_size,) = scalars
        each = zip(weights, gradients, moments, self.decays, self.shares, strict=True)
        for weight, gradient, own, decay, share in each:
            mean = gradient / (gradient.abs().max() / PAPER_LARGEST_GRADIENT).maximum(batch_size)
            momentum = own["momentum_buffer"].mul_(PAPER_MOMENTUM)
            momentum.add_(mean.add_(weight, alpha=decay))
            weight.add_(momentum, alpha=-share * self.rate)


class ScheduledAdamW(Optimiser):
    """AdamW, whose rate warms up, and then falls to zero over the second half of the budget:

    m ← β₁ m + (1 - β₁) g,    v ← β₂ v + (1 - β₂) g²,    W ← W - γ (m̂ / (√v̂ + ε) + λ W).
    """

    betas = (0.9, 0.99)
    EPSILON = 1e-8

    def _first_moments(self, weight: Tensor) -> Moments:
        return {"exp_avg": torch.zeros_like(weight), "exp_avg_sq": torch.zeros_like(weight)}

    def _scalars(self, visit: Visit) -> list[float]:
        """The rate γ, and the factor that removes the bias of both moments."""
        count = visit.step + 1
        rate = self.rate * min(count / WARM_UP_STEPS, 1, 2 * (1 - visit.done))
        return [rate, (1 - self.betas[1] ** count) ** 0.5 / (1 - self.betas[0] ** count)]

    def update(
        self,
        weights: Sequence[Tensor],
        gradients: Sequence[Tensor],
        moments: Sequence[Moments],
        scalars: Tensor,
    ) -> None:
        self._descend(weights, self._directions(gradients, moments), scalars)

    def _directions(self, gradients: Sequence[Tensor], moments: Sequence[Moments]) -> list[Tensor]:
        """The ratios m / (√v + ε), once the moments have taken in these gradients."""
        means = [own["exp_avg"] for own in moments]
        squares = [own["exp_avg_sq"] for own in moments]
        torch._foreach_lerp_(means, list(gradients), 1 - self.betas[0])
        torch._foreach_mul_(squares, self.betas[1])
        torch._foreach_addcmul_(squares, list(gradients), list(gradients), 1 - self.betas[1])
        roots = torch._foreach_sqrt(squares)
        torch._foreach_add_(roots, self.EPSILON)
        return list(torch._foreach_div(means, roots))

    def _descend(self, weights: Sequence[Tensor], steps: list[Tensor], scalars: Tensor) -> None:
        rate, unbiasing = scalars
        torch._foreach_mul_(steps, unbiasing)
        torch._foreach_add_(steps, torch._foreach_mul(list(weights), self.decays))
        if set(self.shares) != {1}:
            torch._foreach_mul_(steps, self.shares)
        torch._foreach_mul_(steps, rate)
        torch._foreach_sub_(list(weights), steps)
