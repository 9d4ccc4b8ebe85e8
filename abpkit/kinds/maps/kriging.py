"""Kriging over space and time, with weights that are learned and not taken from a covariance.

A gap's value is a weighted sum of local means of the residual: over six sizes of neighbourhood, on
its own date and on those before and after. Interpolation in time and f(Z) are two more terms,
and what the other variables or levels foretell gives some more.

As in kriging, the weights depend on where the observations lie. A small network gives them, and
the error to expect.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.kinds.maps.practice import Cases
from abpkit.kinds.maps.surroundings import (
    LAYOUT,
    MEANS,
    SIBLING_LAYOUT,
    SIBLING_MEANS,
    Surroundings,
)
from abpkit.learning.regression import Regression
from abpkit.validation.calibration import HALF_WIDTH

UPDATES = 800
RATE = 1e-2
DECAY = 1.0
RIDGE = 0.003
GAIN = 0.25
# From a mean absolute error to the standard deviation whose 90% interval is that of Laplace's law.
LAPLACE_SCALE = math.log(10) / HALF_WIDTH


class KrigingNetwork(nn.Module):
    """weights: gives those of the means. doubt: gives the logarithm of the mean absolute error.

    Until it is trained, its estimate is f(Z).
    """

    scale: Tensor  # From that error to a standard deviation.

    def __init__(self, has_siblings: bool) -> None:
        super().__init__()
        n_inputs = LAYOUT + has_siblings * SIBLING_LAYOUT
        n_means = MEANS + has_siblings * SIBLING_MEANS
        self.weights = nn.Sequential(nn.Linear(n_inputs, 32), nn.SiLU(), nn.Linear(32, n_means))
        self.doubt = nn.Sequential(nn.Linear(n_inputs, 8), nn.SiLU(), nn.Linear(8, 1))
        self.register_buffer("scale", torch.ones(()))
        self.reset(trust=1.0, spread=0.0, rng=torch.Generator())

    def reset(self, trust: float, spread: float, rng: torch.Generator) -> None:
        """trust: the first weight of f(Z). spread: the size of the random weights."""
        layers = [layer for layer in self.modules() if isinstance(layer, nn.Linear)]
        for layer, size in zip(layers, (spread, spread / 10) * 2, strict=True):
            noise = torch.randn(layer.weight.shape, generator=rng)
            layer.weight.data.copy_(size * noise / layer.in_features**0.5)
            layer.bias.data.zero_()
        layers[1].bias.data[MEANS - 1] = trust / GAIN  # That mean is f(Z).
        layers[3].bias.data.fill_(-1.5)
        self.scale.fill_(LAPLACE_SCALE)

    def forward(self, around: Surroundings) -> tuple[Tensor, Tensor]:
        """The estimates, and their standard deviations."""
        weights, log_error = self.predict(around.layout)
        return around.base + (weights * around.means).sum(1), self.scale * log_error.exp()

    def predict(self, layout: Tensor) -> tuple[Tensor, Tensor]:
        return GAIN * self.weights(layout), self.doubt(layout)[:, 0].clamp(-10, 10)


def kriging_steps(network: KrigingNetwork, cases: Cases, carried: dict[str, Tensor]) -> Regression:
    unit = cases.targets.square().mean().sqrt().clamp(min=1e-6)

    def loss(rows: Tensor, step: int) -> Tensor:
        rows = rows.to(unit.device)
        weights, log_error = network.predict(cases.layout[rows])
        errors = (weights * cases.means[rows]).sum(1) - cases.targets[rows]
        misfit = functional.huber_loss(errors / unit, torch.zeros_like(errors), delta=1.5)
        # Without this, a few dates teach large weights that cancel only on them.
        ridge = RIDGE * weights.square().sum(1).mean()
        # Laplace's likelihood for the expected error, which must not excuse the estimate's own.
        laplace = (errors.detach().abs() / log_error.exp() + log_error).mean()
        return misfit + ridge + laplace

    groups = [
        (list(network.weights.parameters()), DECAY),
        (list(network.doubt.parameters()), DECAY / 10),
    ]
    return Regression(loss, len(cases.targets), groups, RATE, carried)
