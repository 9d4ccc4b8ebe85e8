"""Kriging over space and time, with weights that are learned and not taken from a covariance.

A gap's value is a weighted sum of local means of the residual: over six sizes of neighbourhood, on
its own date and on those before and after. Interpolation in time and f(Z) are two more terms.
As in kriging, the weights depend on where the
observations lie. A small network gives them, and the error to expect. It learns from observed
values that are hidden under other dates' clouds.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.recovery.surroundings import LAYOUT, MEANS, Surroundings
from abpkit.recovery.validation import interval_scale

UPDATES, BATCH, RATE, DECAY = 800, 512, 1e-2, 1.0
RIDGE = 0.003
_GAIN = 0.25

Lesson = tuple[Surroundings, Tensor]  # With the true values.


class KrigingNetwork(nn.Module):
    """Until it is fitted, its estimate is f(Z)."""

    scale: Tensor  # Of its doubt, for intervals that cover as they should.

    def __init__(self) -> None:
        super().__init__()
        self.weights, self.doubt = (
            nn.Sequential(nn.Linear(LAYOUT, width), nn.SiLU(), nn.Linear(width, outputs))
            for width, outputs in ((32, MEANS), (8, 1))
        )
        self.register_buffer("scale", torch.tensor(1.0))
        self._reset(trust=1.0, spread=0.0, rng=torch.Generator())

    def _reset(self, trust: float, spread: float, rng: torch.Generator) -> None:
        layers = [layer for layer in self.modules() if isinstance(layer, nn.Linear)]
        for layer, size in zip(layers, (spread, spread / 10) * 2, strict=True):
            noise = torch.randn(layer.weight.shape, generator=rng)
            layer.weight.data.copy_(size * noise / layer.in_features**0.5)
            layer.bias.data.zero_()
        layers[1].bias.data[-1] = trust / _GAIN  # The last of the means is f(Z).
        layers[3].bias.data.fill_(-1.5)

    def forward(self, around: Surroundings) -> tuple[Tensor, Tensor]:
        """The estimates, and their standard deviations."""
        estimates, doubt = self._predict(around.layout, around.means)
        return around.base + estimates, self.scale * doubt.exp()

    def _predict(self, layout: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
        return _GAIN * (self.weights(layout) * means).sum(1), self.doubt(layout)[:, 0].clamp(
            -10, 10
        )

    def fit(self, halves: tuple[list[Lesson], list[Lesson]], rng: torch.Generator) -> None:
        """Learn afresh. The halves come from different dates, so each can judge the other's fit."""
        ratios = []
        for taught, judged in (halves, halves[::-1]) if all(halves) else ():
            self._learn(taught, rng)
            ratios.append(self._ratios(judged))
        self._learn(lessons := [*halves[0], *halves[1]], rng)
        # Its own lessons flatter the network, and half of the dates do it less than justice.
        own = self._ratios(lessons)
        self.scale = (interval_scale(own) * interval_scale(torch.cat(ratios or [own]))).sqrt()

    def _ratios(self, lessons: list[Lesson]) -> Tensor:
        layout, means, targets = _joined(lessons)
        estimates, doubt = self._predict(layout, means)
        return (estimates - targets).abs() / doubt.exp()

    def _learn(self, lessons: list[Lesson], rng: torch.Generator) -> None:
        layout, means, targets = _joined(lessons)
        self._reset(trust=0.5, spread=0.6, rng=rng)
        groups: list[dict[str, object]] = [
            {"params": self.weights.parameters(), "weight_decay": DECAY},
            {"params": self.doubt.parameters()},
        ]
        optimiser = torch.optim.AdamW(groups, RATE, weight_decay=DECAY / 10, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, total_steps=UPDATES)
        unit = targets.square().mean().sqrt().clamp(min=1e-6)
        for rows in torch.randint(len(targets), (UPDATES, BATCH), generator=rng).to(targets.device):
            with torch.enable_grad():
                estimates, doubt = self._predict(layout[rows], means[rows])
                errors = (estimates - targets[rows]) / unit
                # Without this, a few dates teach large weights that cancel only on them.
                ridge = RIDGE * (_GAIN * self.weights(layout[rows])).square().sum(1).mean()
                misfit = ridge + functional.huber_loss(errors, torch.zeros_like(errors), delta=1.5)
                # Laplace's likelihood for the doubt, which must not excuse the estimate's errors.
                (misfit + (unit * errors.detach().abs() / doubt.exp() + doubt).mean()).backward()
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()


def _joined(lessons: list[Lesson]) -> list[Tensor]:
    columns = [(around.layout, around.means, truth - around.base) for around, truth in lessons]
    return [torch.cat(column) for column in zip(*columns, strict=True)]
