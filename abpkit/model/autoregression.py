"""The vector autoregression of the paper's dynamic model, with any lags and with known factors."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn

from abpkit.model.prior import Prior


@dataclass(frozen=True)
class Paths:
    """One history, or several laid end to end, on a grid of even steps.

    values, seen: [steps, features]. known: [steps, factors], such as 1 and the clock's harmonics.
    ages: [steps], how many steps of its own history come before each.
    """

    values: Tensor
    seen: Tensor
    known: Tensor
    ages: Tensor

    def only(self, features: Tensor) -> Self:
        return replace(self, values=self.values[:, features], seen=self.seen[:, features])


class Autoregression(nn.Module):
    """Z_t = Σ_l Z_{t-l} A_l + C_t B + S_t η_t, with η_t ~ N(0, Q) and the known factors C_t.

    A step early in its history has only the first k lags behind it. It follows the model of order
    k, so there is an A, a B and a Q for each k from 0 to L. The diagonal S_t is the volatility.

    features: [D], which of all the features it describes. lags: [L], rising.
    transitions: [L + 1, L · D, D]. inputs: [L + 1, factors, D]. whiteners: [L + 1, D, D], with
    W Wᵀ = Q⁻¹. usual_shocks: [D], the mean absolute size of S_t η_t.
    """

    features: Tensor
    lags: Tensor
    transitions: Tensor
    inputs: Tensor
    whiteners: Tensor
    usual_shocks: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("features", "lags"):
            self.register_buffer(name, torch.empty(0, dtype=torch.long))
        for name in ("transitions", "inputs", "whiteners", "usual_shocks"):
            self.register_buffer(name, torch.empty(0))

    def steps_by_order(self, ages: Tensor) -> list[Tensor]:
        """For each k, the steps that have exactly k of the lags behind them."""
        orders = torch.bucketize(ages, self.lags, right=True)
        return [(orders == order).nonzero()[:, 0] for order in range(len(self.lags) + 1)]

    def past(self, values: Tensor, steps: Tensor, order: int) -> Tensor:
        """[steps, order · D]: the values at the first so many lags."""
        return values[steps[:, None] - self.lags[:order]].flatten(1)


class AutoregressivePrior(Prior):
    """A prior that `--model timeseries` can give more lags than one, and infer exactly.

    Examples:
        >>> prior = AutoregressivePrior()
        >>> len(prior.extend(n_blocks=2))
        2
    """

    couples_examples = True

    def extend(self, n_blocks: int) -> list[Autoregression]:
        """Add a process for each block of features. They are independent of one another."""
        processes = [Autoregression() for _ in range(n_blocks)]
        self.processes = nn.ModuleList(processes)
        return processes
