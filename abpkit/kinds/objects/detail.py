"""The detail of an object that f(Z) leaves out, from like places in many training examples.

f(Z) gives the layout, the light and the colours. Each of nine overlapping pieces takes all that is
finer from the examples that are most like it there. No example serves one sample twice.
"""

import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.signals.patches import PatchAverage

FEWEST_DETAIL_EXAMPLES = 100
MOST_VALUES = 2**24
CELLS, PIECE = 32, 16  # Along a side. Matching is on this grid, and may shift a piece by one cell.
BLENDED = (1.0, 0.6)  # The weights of a piece's best matches.
KEPT, SOFT = 4.0, 0.75  # Blurs, in cells: what f(Z) keeps, and about how soft it is.
SHADING = 0.7  # The share of that coarse part which matching ignores.
CONTRAST_BONUS = 0.15  # Plain nearest neighbours would favour the blandest examples.
TAPER = 3  # The power of the sine with which pieces are joined.


class Detail(nn.Module):
    """It adds nothing until it is fitted."""

    examples: Tensor  # [count, channels, H, W], in bytes.
    mirrored: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("examples", torch.empty(0, dtype=torch.uint8))
        self.register_buffer("mirrored", torch.tensor(False))

    def fit(self, pictures: Tensor, mirrored: bool) -> None:
        """pictures: whole ones, on [0, 1]. A few would match badly, and be recognised."""
        if len(pictures) >= FEWEST_DETAIL_EXAMPLES:
            self.examples = pictures.clamp(0, 1).mul(255).round().byte()
            self.mirrored.fill_(mirrored)

    def add_to(self, signals: Tensor) -> None:
        """To a batch on the CPU. A second round, against sharp examples, makes the pieces agree."""
        if self.examples.shape[1:] != signals.shape[1:]:
            return
        sharp = _cells(self.examples.cpu() / 255)
        sharp = torch.cat([sharp, sharp.flip(3)]) if self.mirrored else sharp
        kept = _blurred(signals.clamp_(0, 1), KEPT)
        for keys in (_blurred(sharp, SOFT), sharp):
            signals.copy_(kept + self._joined(_cells(signals), keys))

    def _joined(self, queries: Tensor, keys: Tensor) -> Tensor:
        keys = functional.pad(keys, [1] * 4, "replicate")
        height, width = self.examples.shape[2:]
        barred = torch.zeros(len(queries), len(self.examples), dtype=torch.bool)
        average = PatchAverage(queries.new_empty(*queries.shape[:2], height * width))
        for top, left in itertools.product((PIECE // 2, 0, PIECE), repeat=2):
            costs = _costs(
                queries[..., top : top + PIECE, left : left + PIECE],
                keys[..., top : top + PIECE + 2, left : left + PIECE + 2],
            ).unflatten(1, (-1, len(self.examples)))
            window = torch.outer(_taper(top, height), _taper(left, width)).flatten()
            cells = window.nonzero().T
            for share in BLENDED:
                best = costs.masked_fill(barred[:, None, :, None, None], torch.inf).flatten(1)
                chosen = torch.unravel_index(best.argmin(1), costs.shape[1:])
                barred[torch.arange(len(barred)), chosen[1]] = True
                average.add(
                    cells, self._fine(*chosen).flatten(2)[..., cells], share * window[cells]
                )
        return average.mean().unflatten(2, (height, width))

    def _fine(self, flipped: Tensor, rows: Tensor, down: Tensor, across: Tensor) -> Tensor:
        """What f(Z) would not keep of some examples, each shifted by its place in a 3×3 search."""
        pictures = self.examples[rows.to(self.examples.device)].cpu() / 255
        pictures = pictures.flip(3).where(flipped.view(-1, 1, 1, 1) > 0, pictures)
        for axis, shift in ((2, down), (3, across)):
            side = pictures.shape[axis]
            places = torch.arange(side) + (shift[:, None] - 1) * round(side / CELLS)
            places = places.clamp(0, side - 1)[:, None].unsqueeze(5 - axis)
            pictures = pictures.gather(axis, places.expand_as(pictures))
        return pictures - _blurred(pictures, KEPT)


def _cells(pictures: Tensor) -> Tensor:
    small = functional.adaptive_avg_pool2d(pictures, CELLS)
    return small - SHADING * _blurred(small, KEPT)


def _costs(queries: Tensor, keys: Tensor) -> Tensor:
    """[queries, keys, 3, 3]: squared distances, but for a constant."""
    energy = functional.avg_pool2d(keys.square().sum(1), PIECE, 1, divisor_override=1)
    return (1 - CONTRAST_BONUS) * energy - 2 * functional.conv2d(keys, queries).transpose(0, 1)


def _taper(start: int, side: int) -> Tensor:
    along = ((torch.arange(side) + 0.5) * CELLS / side - start) / PIECE
    return (math.pi * along.clamp(0, 1)).sin().clamp(min=0) ** TAPER


def _blurred(pictures: Tensor, cells: float) -> Tensor:
    down, across = (
        ((x[:, None] - x) * CELLS / len(x) / cells).square().div(-2).softmax(1)
        for x in map(torch.arange, pictures.shape[2:])
    )
    return down @ pictures @ across.T
