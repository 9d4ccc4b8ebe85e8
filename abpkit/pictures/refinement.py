"""Correct the kriging of a picture's gaps, by weights that are learned at its own size.

A gap's correction is a weighted sum of the differences from its neighbours. A small network gives
the weights, from the shades around it and from which of them were observed.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.learning.regression import BATCH_SIZE, Regression

REACH = 8
WIDTH = 128
RATE = 3e-3
DECAY = 0.05
MOST_UPDATES = 5000
VISITS = 10
_FAINT = 0.01  # Contrast on [0, 1] below which a neighbourhood counts as flat.
_GAIN = 0.1
_TAPS = torch.tensor(
    [
        (down, across)
        for down, across in itertools.product(range(-REACH, REACH + 1), repeat=2)
        if max(abs(down), abs(across)) <= 3 or down % 2 == across % 2 == 0
    ]
)
_SIZES = (2 * len(_TAPS) + 1, WIDTH, WIDTH, 2 * len(_TAPS))
_SHAPES = [shape for a, b in itertools.pairwise(_SIZES) for shape in ((b, a), (b,))]
_LENGTHS = [torch.Size(shape).numel() for shape in _SHAPES]


@dataclass(frozen=True)
class Neighbourhoods:
    """The pixels around some gaps.

    table: [pixels, 1 + channels], whether each was hidden and its filled value.
    places: some gaps' rows in it. widths: those of their pictures, with a margin.
    """

    table: Tensor
    places: Tensor
    widths: Tensor

    @classmethod
    def of(cls, filled: Tensor, hidden: Tensor, wanted: Tensor) -> "Neighbourhoods":
        """The neighbourhoods of the `wanted` pixels of a [channels, H, W] picture."""
        padded = functional.pad(torch.cat([hidden[None], filled]), [REACH] * 4, mode="replicate")
        places = functional.pad(wanted, [REACH] * 4).flatten().nonzero()[:, 0]
        widths = torch.tensor(padded.shape[2]).expand(len(places))
        return cls(padded.flatten(1).T.contiguous(), places, widths)

    @classmethod
    def join(cls, parts: Sequence["Neighbourhoods"]) -> "Neighbourhoods":
        starts = itertools.accumulate((len(part.table) for part in parts), initial=0)
        places = torch.cat(
            [part.places + start for part, start in zip(parts, starts, strict=False)]
        )
        return cls(
            torch.cat([x.table for x in parts]), places, torch.cat([x.widths for x in parts])
        )

    def around(self, rows: Tensor | slice, symmetry: int) -> tuple[Tensor, Tensor]:
        """The [gaps, 1 + channels, taps] and each gap's own value, in one of eight orientations."""
        signs = torch.tensor([1 - 2 * (symmetry & 1), 1 - (symmetry & 2)])
        down, across = (_TAPS.flip([1] * bool(symmetry & 4)) * signs).T
        places = self.places[rows]
        index = torch.addcmul(places[:, None] + across, self.widths[rows, None], down)
        return functional.embedding(index, self.table).mT.contiguous(), self.table[places, 1:]


def _corrections(weights: Sequence[Tensor], taps: Tensor, own: Tensor) -> Tensor:
    """The [gaps, channels] corrections. Brightness has its own weights, and colours share some."""
    differences = taps[:, 1:] - own[..., None]
    grey = differences.mean(1)
    contrast = grey.square().mean(1, keepdim=True).sqrt() + _FAINT
    hidden = torch.cat([grey / contrast, taps[:, 0] - 0.5, contrast.log() + 3], 1)
    for layer in range(0, len(weights) - 2, 2):
        hidden = functional.gelu(functional.linear(hidden, *weights[layer : layer + 2]))
    for_grey, for_colour = functional.linear(hidden, *weights[-2:]).chunk(2, 1)
    brightness = ((for_grey - for_colour) * grey).sum(1, keepdim=True)
    return _GAIN * (brightness + (differences * for_colour[:, None]).sum(2))


class Refinement(nn.Module):
    """A small network that corrects kriged gaps. It changes nothing until it is fitted."""

    weights: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("weights", torch.empty(0))

    def forward(self, filled: Tensor, hidden: Tensor) -> Tensor:
        """Refine a [channels, H, W] picture on the CPU. `hidden` is like it, or has one channel."""
        if self.weights.shape != (sum(_LENGTHS),):
            return filled
        layers = self.layers
        gaps = Neighbourhoods.of(filled, anywhere := hidden.any(0), anywhere)
        change = filled.new_empty(len(gaps.places), len(filled))
        for first in range(0, len(change), BATCH_SIZE):
            rows = slice(first, first + BATCH_SIZE)
            change[rows] = _corrections(layers, *gaps.around(rows, 0))
        refined = filled.clone()
        refined[:, anywhere] += change.T
        return refined.where(hidden, filled).clamp_(0, 1)

    @property
    def layers(self) -> list[Tensor]:
        """Each layer's weight and then its bias, on the CPU."""
        parts = self.weights.cpu().split(_LENGTHS)
        return [part.view(shape) for part, shape in zip(parts, _SHAPES, strict=True)]

    def keep(self, layers: Sequence[Tensor]) -> None:
        flat = torch.cat([layer.detach().flatten() for layer in layers])
        self.weights = flat.to(self.weights.device)

    def reset(self, rng: torch.Generator) -> None:
        """Start as a small random correction."""
        layers = []
        for n_inputs, n_outputs in itertools.pairwise(_SIZES):
            weight = torch.randn(n_outputs, n_inputs, generator=rng) / (3 * n_inputs) ** 0.5
            layers += [weight, torch.zeros(n_outputs)]
        layers[-2] *= 0.1
        self.keep(layers)


class RefinementSteps(Regression):
    """Learn the [gaps, channels] `errors` that kriging left, under Charbonnier's loss."""

    def __init__(
        self,
        refinement: Refinement,
        gaps: Neighbourhoods,
        errors: Tensor,
        carried: dict[str, Tensor],
    ) -> None:
        self.refinement = refinement
        self.n_updates = min(MOST_UPDATES, VISITS * len(errors) // BATCH_SIZE + 10)
        layers = [layer.clone().requires_grad_() for layer in refinement.layers]

        def loss(rows: Tensor, step: int) -> Tensor:
            missed = _corrections(layers, *gaps.around(rows, symmetry=step)) - errors[rows]
            return (missed.square().mean(1) + _FAINT**2 / 3).sqrt().mean()

        super().__init__(loss, len(errors), [(layers, DECAY)], RATE, carried)

    def settle(self, last: bool) -> None:
        self.refinement.keep(self.weights)
