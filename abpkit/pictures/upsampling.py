"""Take a recovery from the model's size to that of its input, and keep the observed pixels."""

import itertools
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.core.tensors import crop
from abpkit.data.measurements import Measurements
from abpkit.pictures.holes import draw_holes, holes_of
from abpkit.pictures.refinement import Refinement
from abpkit.runtime.seeds import stream
from abpkit.signals.kriging.gaps import push_pull
from abpkit.signals.processes import Interpolator, PictureProcess
from abpkit.signals.resizing import resize, view, with_channels

TILE, MARGIN = 192, 16  # A large picture's gaps are filled piece by piece.
GUIDED_LENGTH, FREE_LENGTH = 6.0, 30.0  # In the input's pixels.


def enlarged(result: Tensor, picture: Tensor, fit: str) -> tuple[Tensor, Tensor]:
    """At the picture's size: the result, and where the model saw anything."""
    size = result.shape[1:]
    estimate = torch.zeros_like(picture)
    window = view(estimate, size, fit)
    covered = torch.zeros_like(picture, dtype=torch.bool)
    window.copy_(resize(with_channels(result, len(picture))[None], window.shape[2:]))
    view(covered, size, fit).fill_(True)
    return estimate, covered


def _placed(
    result: Tensor, hidden: Tensor, picture: Tensor, fit: str
) -> tuple[Tensor, Tensor, Tensor]:
    """At the picture's size: the result, the gaps to fill, and where the model saw anything."""
    estimate, covered = enlarged(result, picture, fit)
    gaps = picture.isnan()
    if not gaps.any():
        window = view(gaps, result.shape[1:], fit)
        blocks = hidden.any(0)[None, None].float()
        window.copy_(functional.interpolate(blocks, window.shape[2:], mode="nearest-exact") > 0)
    return estimate, gaps, covered


class Upsampler(nn.Module):
    guided: Tensor  # Whether real gaps follow the model's recovery, or only their surroundings.
    peer_length: Tensor  # That of plain interpolation, if that won in validation. Else 0.

    def __init__(self) -> None:
        super().__init__()
        self.refinement = Refinement()
        self.draw_seed: int | None = None  # If holes get a draw, and not the mean.
        self.register_buffer("guided", torch.tensor(True))
        self.register_buffer("peer_length", torch.zeros(()))

    def paste(
        self, result: Tensor, hidden: Tensor, picture: Tensor, fit: str, key: float = 0.0
    ) -> Tensor:
        """`picture`, with `result` in its own gaps and where the model's `hidden` pixels lie.

        key: tells the draws in its holes from those of another completion.
        """
        if self.draw_seed is not None and (drawn := self._drawn(picture, key)) is not None:
            return drawn
        estimate, gaps, covered = _placed(result, hidden, picture, fit)
        if result.shape == picture.shape:
            return picture.where(~gaps, estimate)
        if picture.isnan().any() and min(picture.shape[1:]) > 1:
            return self.fill(picture, estimate, covered)
        # Simulated gaps are whole pixels of the model's, and `result` follows the edges there.
        # Carrying the difference into the gaps hides their edges.
        detail = push_pull((picture - estimate)[None], (~gaps & covered)[None])[0]
        filled = picture.where(~gaps, (estimate + detail).clamp(0, 1))
        return push_pull(filled[None], (covered | ~gaps)[None])[0]

    def _drawn(self, picture: Tensor, key: float) -> Tensor | None:
        """The picture with draws in its holes, and its narrow gaps interpolated."""
        assert self.draw_seed is not None
        gaps = picture.isnan().any(0)
        holes = holes_of(gaps)
        if not holes.any():
            return None
        filled = picture.nan_to_num()
        if (gaps & ~holes).any():
            narrow = picture.where(~holes, push_pull(filled[None], ~picture.isnan()[None])[0])
            filled = along_edges(narrow, first_guess(narrow, None, ~gaps), guided=False)
        drawn = draw_holes(filled, holes, stream(self.draw_seed, "holes", key))
        return None if drawn is None else picture.where(~picture.isnan(), drawn)

    def fill(self, picture: Tensor, estimate: Tensor, covered: Tensor) -> Tensor:
        """`picture` without its real gaps. estimate, covered: as `enlarged` gives them."""
        if self.peer_length:
            return interpolated(picture, float(self.peer_length))
        guided = bool(self.guided)
        around = first_guess(picture, estimate if guided else None, covered)
        return self.refinement(along_edges(picture, around, guided), picture.isnan())

    def paste_spread(self, spread: Tensor, hidden: Tensor, picture: Tensor, fit: str) -> Tensor:
        """A map of spread at the picture's size: zero wherever `paste` keeps the picture."""
        estimate, gaps, covered = _placed(spread, hidden, picture, fit)
        return push_pull(estimate[None], covered[None])[0] * gaps


def first_guess(picture: Tensor, estimate: Tensor | None, covered: Tensor) -> Tensor:
    """Any estimate, plus the broad part of what it misses, so that tiles within one hole agree."""
    size = picture.shape[1:]
    seen = ~picture.isnan()
    missed, seen = (picture, seen) if estimate is None else (picture - estimate, seen & covered)
    cells = -(-size[0] // MARGIN), -(-size[1] // MARGIN)
    broad = functional.adaptive_avg_pool2d(push_pull(missed[None], seen[None]), cells)
    around = functional.interpolate(broad, size, mode="bilinear")
    return (around if estimate is None else push_pull(around.add_(estimate), covered[None]))[0]


def along_edges(picture: Tensor, around: Tensor, guided: bool) -> Tensor:
    """Krige gaps that may be finer than the model's pixels, as a recovery does at its own size."""
    length = GUIDED_LENGTH if guided else FREE_LENGTH
    return _in_tiles(
        partial(PictureProcess().inpaint, length=length, steered=True), picture, around
    )


def interpolated(picture: Tensor, length: float) -> Tensor:
    """The Gaussian process alone, which is the peer."""
    around = first_guess(picture, None, ~picture.isnan())
    return _in_tiles(
        partial(PictureProcess().inpaint, length=length, converged=True), picture, around
    )


def _in_tiles(inpaint: Interpolator, picture: Tensor, around: Tensor) -> Tensor:
    filled = picture.clone()
    for top, left in itertools.product(*(range(0, side, TILE) for side in picture.shape[1:])):
        inner = ..., slice(top, top + TILE), slice(left, left + TILE)
        if not picture[inner].isnan().any():
            continue
        down, across = (slice(max(low - MARGIN, 0), low + TILE + MARGIN) for low in (top, left))
        piece = Measurements.without(picture[None, :, down, across])
        tile = inpaint(piece, around[None, :, down, across])[0]
        filled[inner] = crop(tile, (top - down.start, left - across.start), (TILE, TILE))
    return filled.clamp_(0, 1)
