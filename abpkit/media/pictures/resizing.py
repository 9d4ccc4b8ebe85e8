"""Take a picture to the model's size and back, without mixing hidden and observed pixels."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.model.generator import crop, crop_centre
from abpkit.model.observation import Sensor
from abpkit.recovery.interpolation import Interpolator, push_pull

TILE, MARGIN = 192, 16  # A large picture's gaps are filled piece by piece.
DETAIL_LENGTH = 6.0  # In the input's pixels.


def resize(pictures: Tensor, size: Sequence[int]) -> Tensor:
    """[batch, channels, *size] on [0, 1], by bicubic interpolation."""
    if pictures.shape[2:] == tuple(size):
        return pictures
    return functional.interpolate(pictures, tuple(size), mode="bicubic", antialias=True).clamp(0, 1)


def with_channels(picture: Tensor, channels: int) -> Tensor:
    """[channels, H, W]: grey from colour, or the reverse."""
    if len(picture) == channels:
        return picture
    return picture.mean(0, keepdim=True).expand(channels, -1, -1)


def _window(picture: Tensor, size: Sequence[int], fit: str) -> Tensor:
    """A view of the part of [channels, H, W] that the model sees, as a batch of one."""
    if fit == "stretch":
        return picture[None]
    scale = min(have / want for have, want in zip(picture.shape[1:], size, strict=True))
    return crop_centre(picture[None], [max(1, round(side * scale)) for side in size])


def shrink(picture: Tensor, size: Sequence[int], fit: str) -> Tensor:
    """[channels, *size]. With gaps, a pixel averages the observed ones under it, or is NaN."""
    window = _window(picture, size, fit)
    observed = ~window.isnan()
    if observed.all():
        return resize(window, size)[0]
    total = functional.adaptive_avg_pool2d(window.nan_to_num(), (size[0], size[1]))
    return (total / functional.adaptive_avg_pool2d(observed.float(), (size[0], size[1])))[0]


def _placed(
    result: Tensor, hidden: Tensor, picture: Tensor, fit: str
) -> tuple[Tensor, Tensor, Tensor]:
    """At the picture's size: the result, the gaps to fill, and where the model saw anything."""
    size, estimate, gaps = result.shape[1:], torch.zeros_like(picture), picture.isnan()
    window, covered = _window(estimate, size, fit), torch.zeros_like(gaps)
    window.copy_(resize(with_channels(result, len(picture))[None], window.shape[2:]))
    _window(covered, size, fit).fill_(True)
    if not gaps.any():
        blocks = hidden.any(0)[None, None].float()
        blocks = functional.interpolate(blocks, window.shape[2:], mode="nearest-exact")
        _window(gaps, size, fit).copy_(blocks > 0)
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
    interpolate, seen = Interpolator(Sensor(), DETAIL_LENGTH, steered=True), known.mask
    assert seen is not None
    for top, left in itertools.product(*(range(0, side, TILE) for side in size)):
        inner = ..., slice(top, top + TILE), slice(left, left + TILE)
        if seen[inner].all():
            continue
        down, across = (slice(max(low - MARGIN, 0), low + TILE + MARGIN) for low in (top, left))
        outer = ..., down, across
        tile = interpolate(Measurements(known.values[outer], seen[outer]), around[outer])[0]
        filled[inner] = crop(tile, (top - down.start, left - across.start), (TILE, TILE))
    return filled.clamp_(0, 1)


def paste_spread(spread: Tensor, hidden: Tensor, picture: Tensor, fit: str) -> Tensor:
    """A map of spread at the picture's size: zero wherever `paste` keeps the picture."""
    estimate, gaps, covered = _placed(spread, hidden, picture, fit)
    return push_pull(estimate[None], covered[None])[0] * gaps
