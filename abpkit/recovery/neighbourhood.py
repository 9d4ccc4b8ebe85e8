"""Kriging over space and time, with weights that are learned and not taken from a covariance.

A gap's value is a weighted sum of local means of the residual: over six sizes of neighbourhood, on
its own date and on those before and after. Interpolation in time and f(Z) are two more terms.
As in kriging, the weights depend on where the
observations lie. A small network gives them, and the error to expect. It learns from observed
values that are hidden under other dates' clouds.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.data.stack import chunks
from abpkit.recovery.validation import interval_scale

LEVELS = 6
LONG_REACH = 4.0  # Of the second filter in time, in typical steps between dates.
LAYOUT, MEANS = 4 * LEVELS + 5, 9 * LEVELS + 2
UPDATES, BATCH, RATE, DECAY = 800, 512, 1e-2, 1.0
RIDGE = 0.003
_FAINT = 1e-3  # A neighbourhood with less observed than this fades out.
_GAIN = 0.25
_LONGEST_WAIT = 100.0  # In typical steps.


@dataclass(frozen=True)
class Surroundings:
    """For some gaps. layout: how much is observed around each. means: the local residuals."""

    layout: Tensor
    means: Tensor
    base: Tensor


Lesson = tuple[Surroundings, Tensor]  # With the true values.


def surroundings(
    maps: Tensor, seen: Tensor, dates: Tensor, usual: Tensor, fitted: Tensor, wanted: Tensor
) -> Iterator[Surroundings]:
    """Those of the `wanted` places, in their order. All but the dates are [dates, height, width].

    usual: f with the inferred factors at their mean. fitted: f(Z).
    """
    weight, observed = seen.float(), seen.flatten(1).any(1)
    offset = ((maps - usual) * weight).sum((1, 2)) / (weight.sum((1, 2)) + 0.01 * maps[0].numel())
    base = usual + offset[:, None, None]
    own = torch.stack([weight, (maps - base) * weight, (maps - fitted) * weight], 1)
    step = dates[observed].diff().median().clamp(min=1e-3) if observed.sum() > 1 else 1.0
    days = wanted.flatten(1).any(1).nonzero()[:, 0]
    past, future = _filtered(own, dates.diff() / step, days)
    both = torch.add(*_filtered(own, dates.diff() / (LONG_REACH * step), days))
    between, waits = _between(maps, seen, dates / step, days, base[days])
    for part in chunks(len(days), 8 * maps[0].numel()):
        rows = days[part]
        change = ((maps[rows] - between[part]) * weight[rows])[:, None]
        fields = torch.cat(
            [past[part], future[part], both[part], own[rows], own[rows, 2:].abs(), change], 1
        )
        where = wanted[rows].nonzero().T
        sums = torch.stack([_at(level, where, 2**n) for n, level in enumerate(_pyramid(fields))], 1)
        weights, here = sums[..., 0:12:3] + _FAINT, wanted[rows]
        means = [sums[..., kind:12:3].div(weights).flatten(1) for kind in (1, 2)]
        roughness = (sums[:, 2::3, 12] + 0.2 * _FAINT) / weights[:, 2::3, 3]
        cover = weight[rows].mean((1, 2))[where[0], None]
        # Each is shifted and scaled to lie about [-1, 1].
        layout = [weights.log().flatten(1) / 3 + 1, (roughness + 0.01).log() + 1.5, 2 * cover - 1]
        layout.append(waits[part][here].clamp(0.1, _LONGEST_WAIT).log() / 2 - 1)
        means.append(sums[..., 13] / weights[..., 3])
        means += [(guess - base[rows])[here][:, None] for guess in (between[part], fitted[rows])]
        yield Surroundings(torch.cat(layout, 1), torch.cat(means, 1), base[rows][here])


def _between(
    maps: Tensor, seen: Tensor, times: Tensor, days: Tensor, otherwise: Tensor
) -> tuple[Tensor, Tensor]:
    """For some days: linear interpolation from the other dates, and the time to its ends."""
    slots, clock = {day: slot for slot, day in enumerate(days.tolist())}, times.tolist()
    ends, waits = maps.new_zeros(2, 2, len(days), *maps.shape[1:])
    for side, order in enumerate((range(len(maps)), range(len(maps) - 1, -1, -1))):
        value, when = torch.zeros_like(maps[0]), torch.full_like(maps[0], torch.inf)
        for date in order:
            if date in slots:
                ends[side, slots[date]], waits[side, slots[date]] = (
                    value,
                    (when - clock[date]).abs(),
                )
            value, when = (
                maps[date].where(seen[date], value),
                when.masked_fill(seen[date], clock[date]),
            )
    nearness = (waits + 0.01).reciprocal()
    between = (ends * nearness).sum(0) / nearness.sum(0)
    return between.where(nearness.sum(0) > 0, otherwise), waits.movedim(0, -1)


def _filtered(fields: Tensor, apart: Tensor, days: Tensor) -> tuple[Tensor, Tensor]:
    """For some days, exponentially weighted sums over all earlier dates and all later ones."""
    decays, slots = (-apart).exp().tolist(), {day: slot for slot, day in enumerate(days.tolist())}
    past, future = fields.new_zeros(2, len(days), *fields.shape[1:])
    for sums, order in ((past, range(len(fields))), (future, range(len(fields) - 1, -1, -1))):
        running = torch.zeros_like(fields[0])
        for source, target in itertools.pairwise(order):
            # The tiny term keeps it from denormal numbers, which are many times slower.
            running.add_(fields[source]).mul_(decays[min(source, target)]).add_(1e-20)
            if target in slots:
                sums[slots[target]] = running
    return past, future


def _pyramid(fields: Tensor) -> Iterator[Tensor]:
    """Smoothed at full size, at half of it, and so on, with channels last."""
    taps = torch.tensor([0.25, 0.5, 0.25], device=fields.device)
    kernel = torch.outer(taps, taps).expand(fields.shape[1], 1, 3, 3).contiguous()
    fields = fields.contiguous(memory_format=torch.channels_last)
    for _ in range(LEVELS):
        yield functional.conv2d(fields, kernel, padding=1, groups=len(kernel)).movedim(1, -1)
        odd = 0, fields.shape[3] % 2, 0, fields.shape[2] % 2
        fields = functional.avg_pool2d(functional.pad(fields, odd), 2)


def _at(level: Tensor, where: Tensor, factor: int) -> Tensor:
    """[places, channels], by bilinear interpolation. where: each one's date, row and column."""
    height, width = level.shape[1:3]
    down, across = (
        ((place + 0.5) / factor - 0.5).clamp(0, side - 1)
        for place, side in zip(where[1:], (height, width), strict=True)
    )
    rows, columns = (torch.stack([x.floor(), x.ceil()], 1).long() for x in (down, across))
    index = (where[0, :, None, None] * height + rows[:, :, None]) * width + columns[:, None]
    vertical, horizontal = (torch.stack([1 - x.frac(), x.frac()], 1) for x in (down, across))
    shares = (vertical[:, :, None] * horizontal[:, None]).flatten(1)
    table = level.reshape(-1, level.shape[3])
    return functional.embedding_bag(index.flatten(1), table, per_sample_weights=shares, mode="sum")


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
