"""The vector autoregression of the paper's dynamic model, with any lags and with known factors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Paths:
    """One history, or several laid end to end, on a grid of even steps.

    values, seen: [steps, features]. known: [steps, factors], such as 1 and the clock's harmonics.
    ages: [steps], how many steps of its own history come before each.

    Examples:
        >>> y = torch.tensor([[1.0], [0.0], [3.0]])
        >>> Paths(y, seen=y != 0, known=torch.ones(3, 1), ages=torch.arange(3)).seen.sum()
        tensor(2)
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

    Examples:
        >>> Autoregression(lags=[1, 24]).lags
        tensor([ 1, 24])
    """

    features: Tensor
    lags: Tensor
    transitions: Tensor
    inputs: Tensor
    whiteners: Tensor
    usual_shocks: Tensor

    def __init__(self, lags: Sequence[int] = ()) -> None:
        super().__init__()
        self.register_buffer("features", torch.empty(0, dtype=torch.long))
        self.register_buffer("lags", torch.tensor(lags, dtype=torch.long))
        for name in ("transitions", "inputs", "whiteners", "usual_shocks"):
            self.register_buffer(name, torch.empty(0))

    def steps_by_order(self, ages: Tensor) -> list[Tensor]:
        """For each k, the steps that have exactly k of the lags behind them."""
        orders = torch.bucketize(ages, self.lags, right=True)
        return [(orders == order).nonzero()[:, 0] for order in range(len(self.lags) + 1)]

    def past(self, values: Tensor, steps: Tensor, order: int) -> Tensor:
        """The values at the first so many lags, as [steps, order · D]."""
        return values[steps[:, None] - self.lags[:order]].flatten(1)
