"""Augmented copies of each picture, so that a few pictures teach as many would.

Each copy has a Z of its own, whose f is the picture a little shifted, turned, scaled and tinted,
and perhaps mirrored. The change is undone on f and never done to the data. So it works with any
sensor, and takes no memory.
"""

import torch
from torch import Tensor

from abpkit.runtime.linalg import principal_components
from abpkit.runtime.seeds import stream

SHIFT, TURN, ZOOM = 0.04, 0.1, 0.06  # At most: as a share of a side, in radians, and as a share.
BRIGHTNESS, TINT, FOG = 0.15, 0.06, 0.04
_KINDS = 1021  # A prime, so that no two copies of a picture are altered alike.
_LIKE_ENOUGH = 1.04  # How much worse a mirror image may be explained than its picture.


class Augmentation:
    """No change at all. Methods take the keys of the latents that the signals belong to.

    epochs_a_round: how many epochs a visit to every Z counts as.
    """

    epochs_a_round = 1

    def apply(self, signals: Tensor, keys: Tensor) -> Tensor:
        """The augmented copies of some signals."""
        return signals

    def undo(self, outputs: Tensor, keys: Tensor) -> Tensor:
        """The signals whose augmented copies these are."""
        return outputs

    def lifelike(self, latents: Tensor) -> Tensor:
        """The latents of those copies that might have been in the data."""
        return latents


class RandomAffine(Augmentation):
    """Copy 0 is the picture itself. If `mirrored`, odd copies are mirrored, and copy 1 no more."""

    def __init__(
        self,
        examples: int,
        copies: int,
        mirrored: bool,
        tinted: bool,
        seed: int,
        device: torch.device,
    ) -> None:
        self.examples, self.epochs_a_round = examples, copies
        self.mirrored, self.tinted = mirrored, tinted
        self.amounts = (2 * torch.rand(_KINDS, 9, generator=stream(seed, "alterations")) - 1).to(
            device
        )

    def lifelike(self, latents: Tensor) -> Tensor:
        return latents[: (1 + self.mirrored) * len(latents) // self.epochs_a_round]

    def apply(self, pictures: Tensor, rows: Tensor) -> Tensor:
        gain, offset = self._colours(rows, pictures)
        return _moved(pictures, *self._motion(rows, pictures, undo=False)) * gain + offset

    def undo(self, outputs: Tensor, rows: Tensor) -> Tensor:
        gain, offset = self._colours(rows, outputs)
        pictures = _moved(outputs, *self._motion(rows, outputs, undo=True))
        return (-offset / gain).addcmul(pictures, gain.reciprocal())

    def _amounts(self, rows: Tensor) -> Tensor:
        copy, example = rows // self.examples, rows % self.examples
        return self.amounts[(17 * example + copy) % _KINDS] * (copy > self.mirrored)[:, None]

    def _colours(self, rows: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        amounts = self._amounts(rows)[:, 4:, None, None] * self.tinted
        gain = 1 + BRIGHTNESS * amounts[:, :1]
        if like.shape[1] == 3:
            gain = gain + TINT * amounts[:, 2:]
        return gain, FOG * amounts[:, 1:2]

    def _motion(self, rows: Tensor, like: Tensor, undo: bool) -> tuple[Tensor, Tensor]:
        """Where each pixel comes from, as a matrix and a shift of (y, x) about the centre."""
        down, across, turn, zoom = self._amounts(rows)[:, :4].T
        shift = torch.stack([SHIFT * like.shape[2] * down, SHIFT * like.shape[3] * across], 1)
        side = 1 - 2 * (rows // self.examples % 2) * self.mirrored
        cosine, sine = (TURN * turn).cos(), (TURN * turn).sin()
        matrix = torch.stack([cosine, -sine * side, sine, cosine * side], 1).view(-1, 2, 2)
        scale = (1 + ZOOM * zoom)[:, None, None]
        if undo:
            return matrix * scale, shift
        inverse = matrix.mT / scale
        return inverse, -(inverse @ shift[..., None])[..., 0]


def _moved(pictures: Tensor, matrix: Tensor, shift: Tensor) -> Tensor:
    """Take the nearest pixel: a blend would teach f to be sharper than the pictures are."""
    height, width = pictures.shape[2:]
    ys, xs = (
        torch.arange(side, device=pictures.device) - (side - 1) / 2 for side in (height, width)
    )

    def source(axis: int, side: int) -> Tensor:
        down = matrix[:, axis, :1] * ys + shift[:, axis, None] + side / 2
        return (down[..., None] + (matrix[:, axis, 1:] * xs)[:, None]).clamp_(0, side - 1).floor_()

    index = source(1, width).add_(source(0, height), alpha=width).long().view(-1, 1, height * width)
    return (
        pictures.flatten(2).gather(2, index.expand(-1, pictures.shape[1], -1)).view(pictures.shape)
    )


def mirroring_helps(pictures: Tensor, rng: torch.Generator) -> bool:
    """Whether what half of the pictures teach explains the others as well mirrored as not."""
    if len(pictures) < 16:
        return False
    teaching, held = pictures[::2].cpu(), pictures[1::2].cpu()
    mean, basis = principal_components(teaching.flatten(1), min(len(teaching) // 4, 40), rng)

    def error(rows: Tensor) -> float:
        centred = rows.flatten(1) - mean
        return float((centred - centred @ basis.T @ basis).norm())

    return error(held.flip(3)) <= _LIKE_ENOUGH * error(held)
