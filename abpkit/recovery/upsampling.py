"""Take a recovery from the model's size to that of its input, and keep the observed pixels."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.media.pictures.resizing import resize, view, with_channels
from abpkit.recovery.interpolation.gaps import push_pull
from abpkit.recovery.processes import PictureProcess
from abpkit.recovery.refinement import Refinement
from abpkit.runtime.tensors import crop

TILE, MARGIN = 192, 16  # A large picture's gaps are filled piece by piece.
GUIDED_LENGTH, FREE_LENGTH = 6.0, 30.0  # In the input's pixels.


def enlarged(result: Tensor, picture: Tensor, fit: str) -> tuple[Tensor, Tensor]:
    """At the picture's size: the result, and where the model saw anything."""
    size, estimate = result.shape[1:], torch.zeros_like(picture)
    window, covered = view(estimate, size, fit), torch.zeros_like(picture, dtype=torch.bool)
    window.copy_(resize(with_channels(result, len(picture))[None], window.shape[2:]))
    view(covered, size, fit).fill_(True)
    return estimate, covered


def _placed(
    result: Tensor, hidden: Tensor, picture: Tensor, fit: str
) -> tuple[Tensor, Tensor, Tensor]:
    """At the picture's size: the result, the gaps to fill, and where the model saw anything."""
    (estimate, covered), gaps = enlarged(result, picture, fit), picture.isnan()
    if not gaps.any():
        window = view(gaps, result.shape[1:], fit)
        blocks = hidden.any(0)[None, None].float()
        window.copy_(functional.interpolate(blocks, window.shape[2:], mode="nearest-exact") > 0)
    return estimate, gaps, covered


class Upsampler(nn.Module):
    guided: Tensor  # Whether real gaps follow the model's recovery, or only their surroundings.

    def __init__(self) -> None:
        super().__init__()
        self.refinement = Refinement()
        self.register_buffer("guided", torch.tensor(True))

    def paste(self, result: Tensor, hidden: Tensor, picture: Tensor, fit: str) -> Tensor:
        """`picture`, with `result` in its own gaps and where the model's `hidden` pixels lie."""
        estimate, gaps, covered = _placed(result, hidden, picture, fit)
        if result.shape == picture.shape:
            return picture.where(~gaps, estimate)
        if picture.isnan().any() and min(picture.shape[1:]) > 1:
            guided = bool(self.guided)
            around = first_guess(picture, estimate if guided else None, covered)
            return self.refinement(along_edges(picture, around, guided), gaps)
        # Simulated gaps are whole pixels of the model's, and `result` follows the edges there.
        # Carrying the difference into the gaps hides their edges.
        detail = push_pull((picture - estimate)[None], (~gaps & covered)[None])[0]
        filled = picture.where(~gaps, (estimate + detail).clamp(0, 1))
        return push_pull(filled[None], (covered | ~gaps)[None])[0]

    def paste_spread(self, spread: Tensor, hidden: Tensor, picture: Tensor, fit: str) -> Tensor:
        """A map of spread at the picture's size: zero wherever `paste` keeps the picture."""
        estimate, gaps, covered = _placed(spread, hidden, picture, fit)
        return push_pull(estimate[None], covered[None])[0] * gaps


def first_guess(picture: Tensor, estimate: Tensor | None, covered: Tensor) -> Tensor:
    """Any estimate, plus the broad part of what it misses, so that tiles within one hole agree."""
    size, seen = picture.shape[1:], ~picture.isnan()
    missed, seen = (picture, seen) if estimate is None else (picture - estimate, seen & covered)
    cells = -(-size[0] // MARGIN), -(-size[1] // MARGIN)
    broad = functional.adaptive_avg_pool2d(push_pull(missed[None], seen[None]), cells)
    around = functional.interpolate(broad, size, mode="bilinear")
    return (around if estimate is None else push_pull(around.add_(estimate), covered[None]))[0]


def along_edges(picture: Tensor, around: Tensor, guided: bool) -> Tensor:
    """Krige gaps that may be finer than the model's pixels, as a recovery does at its own size."""
    process, filled, length = (
        PictureProcess(),
        picture.clone(),
        GUIDED_LENGTH if guided else FREE_LENGTH,
    )
    for top, left in itertools.product(*(range(0, side, TILE) for side in picture.shape[1:])):
        inner = ..., slice(top, top + TILE), slice(left, left + TILE)
        if not picture[inner].isnan().any():
            continue
        down, across = (slice(max(low - MARGIN, 0), low + TILE + MARGIN) for low in (top, left))
        piece = Measurements.without(picture[None, :, down, across])
        tile = process.inpaint(piece, around[None, :, down, across], length, steered=True)[0]
        filled[inner] = crop(tile, (top - down.start, left - across.start), (TILE, TILE))
    return filled.clamp_(0, 1)
