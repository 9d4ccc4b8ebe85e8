"""Take a recovery from the model's size to that of its input, and keep the observed pixels."""

import itertools

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.media.pictures.resizing import resize, view, with_channels
from abpkit.recovery.interpolation.gaps import push_pull
from abpkit.recovery.processes import PictureProcess
from abpkit.runtime.tensors import crop

TILE, MARGIN = 192, 16  # A large picture's gaps are filled piece by piece.
DETAIL_LENGTH = 6.0  # In the input's pixels.


def _placed(
    result: Tensor, hidden: Tensor, picture: Tensor, fit: str
) -> tuple[Tensor, Tensor, Tensor]:
    """At the picture's size: the result, the gaps to fill, and where the model saw anything."""
    size, estimate, gaps = result.shape[1:], torch.zeros_like(picture), picture.isnan()
    window, covered = view(estimate, size, fit), torch.zeros_like(gaps)
    window.copy_(resize(with_channels(result, len(picture))[None], window.shape[2:]))
    view(covered, size, fit).fill_(True)
    if not gaps.any():
        blocks = hidden.any(0)[None, None].float()
        blocks = functional.interpolate(blocks, window.shape[2:], mode="nearest-exact")
        view(gaps, size, fit).copy_(blocks > 0)
    return estimate, gaps, covered


def paste(result: Tensor, hidden: Tensor, picture: Tensor, fit: str) -> Tensor:
    """`picture`, with `result` in its own gaps and where the model's `hidden` pixels lie."""
    estimate, gaps, covered = _placed(result, hidden, picture, fit)
    if result.shape == picture.shape:
        return picture.where(~gaps, estimate)
    # Carrying the difference into the gaps hides their edges.
    detail = push_pull((picture - estimate)[None], (~gaps & covered)[None])[0]
    if picture.isnan().any() and min(picture.shape[1:]) > 1:
        filled = _along_edges(Measurements.without(picture[None]), estimate, detail, covered)
    else:  # Simulated gaps are whole pixels of the model's, and `result` follows the edges there.
        filled = picture.where(~gaps, (estimate + detail).clamp(0, 1))
    return push_pull(filled[None], (covered | ~gaps)[None])[0]


def _along_edges(known: Measurements, estimate: Tensor, detail: Tensor, covered: Tensor) -> Tensor:
    """Fill gaps that may be finer than the model's pixels, as a recovery does at its own size."""
    # The broad part of the detail goes into the guess, so that tiles within one hole agree.
    size = estimate.shape[1:]
    broad = functional.adaptive_avg_pool2d(
        detail[None], (-(-size[0] // MARGIN), -(-size[1] // MARGIN))
    )
    around = estimate[None] + functional.interpolate(broad, size, mode="bilinear")
    around, filled = push_pull(around, covered[None]), known.values[0].clone()
    process, seen = PictureProcess(), known.mask
    assert seen is not None
    for top, left in itertools.product(*(range(0, side, TILE) for side in size)):
        inner = ..., slice(top, top + TILE), slice(left, left + TILE)
        if seen[inner].all():
            continue
        down, across = (slice(max(low - MARGIN, 0), low + TILE + MARGIN) for low in (top, left))
        outer = ..., down, across
        piece = Measurements(known.values[outer], seen[outer])
        tile = process.inpaint(piece, around[outer], DETAIL_LENGTH, steered=True)[0]
        filled[inner] = crop(tile, (top - down.start, left - across.start), (TILE, TILE))
    return filled.clamp_(0, 1)


def paste_spread(spread: Tensor, hidden: Tensor, picture: Tensor, fit: str) -> Tensor:
    """A map of spread at the picture's size: zero wherever `paste` keeps the picture."""
    estimate, gaps, covered = _placed(spread, hidden, picture, fit)
    return push_pull(estimate[None], covered[None])[0] * gaps
