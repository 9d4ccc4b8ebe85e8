"""Augmented copies of each picture, so that a few pictures teach as many would.

Each copy has a Z of its own, whose f is the picture a little shifted, turned, scaled and tinted,
and perhaps mirrored. The change is undone on f and never done to the data. So it works with any
sensor, and takes no memory.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.linalg import principal_components
from abpkit.inference.chains import View
from abpkit.runtime.seeds import stream

SHIFT, TURN, ZOOM = 0.04, 0.1, 0.06  # At most: as a share of a side, in radians, and as a share.
BRIGHTNESS = 0.15
TINT = 0.06
FOG = 0.04
_KINDS = 1021  # A prime, so that no two copies of a picture are changed alike.
_MUCH_WORSE = 1.5  # Faces give 1.0, freely placed drawings up to 1.3, and avatars 3 or more.
_LIKE_ENOUGH = 1.04  # How much worse a mirror image may be explained than its picture.


class Augmentation:
    """No change at all. A key says which copy of which example some latents are.

    epochs_a_round: how many epochs a visit to every Z counts as.
    """

    epochs_a_round = 1

    def apply(self, signals: Tensor, keys: Tensor) -> Tensor:
        """The augmented copies of some signals."""
        return signals

    def undoing(self, keys: Tensor) -> View:
        """A function from outputs, and their places among these keys, to the signals they copy."""
        return lambda outputs, rows: outputs

    def lifelike(self, latents: Tensor) -> Tensor:
        """The latents of those copies that might have been in the data."""
        return latents


@dataclass
class RandomAffine(Augmentation):
    """Copy 0 is the picture itself. If `mirrored`, odd copies are mirrored, and copy 1 no more."""

    shape: tuple[int, ...]
    examples: int
    copies: int
    mirrored: bool
    tinted: bool
    seed: int

    def __post_init__(self) -> None:
        self.epochs_a_round = self.copies

    def lifelike(self, latents: Tensor) -> Tensor:
        return latents[: (1 + self.mirrored) * len(latents) // self.copies]

    def apply(self, signals: Tensor, keys: Tensor) -> Tensor:
        matrix, shift, gain, offset = self._changes(keys)
        inverse = matrix.mT / matrix[:, :1].square().sum(2, keepdim=True)
        table = self._table(inverse, -inverse @ shift, gain, offset)
        return _changed(signals, table, self._pixels(keys.device))

    def undoing(self, keys: Tensor) -> View:
        # Tabulated once, since on a GPU each small operation would cost a launch in every step.
        matrix, shift, gain, offset = self._changes(keys)
        table = self._table(matrix, shift, gain.reciprocal(), -offset / gain)
        pixels = self._pixels(keys.device)
        return lambda outputs, rows: _changed(outputs, table[rows], pixels)

    def _changes(self, keys: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Where each pixel goes, as a matrix and a shift of (y, x); and each colour's change."""
        channels, height, width = self.shape
        kinds = 2 * torch.rand(_KINDS, 9, generator=stream(self.seed, "alterations")) - 1
        copy = keys // self.examples
        example = keys % self.examples
        amounts = kinds.to(keys.device)[(17 * example + copy) % _KINDS]
        amounts = amounts * (copy > self.mirrored)[:, None]
        down, across, turn, zoom = amounts[:, :4].T
        colour = amounts[:, 4:] * self.tinted
        shift = torch.stack([SHIFT * height * down, SHIFT * width * across], 1)[..., None]
        side = 1 - 2 * (copy % 2) * self.mirrored
        cosine = (TURN * turn).cos()
        sine = (TURN * turn).sin()
        matrix = torch.stack([cosine, -sine * side, sine, cosine * side], 1).view(-1, 2, 2)
        gain = 1 + BRIGHTNESS * colour[:, :1] + (TINT * colour[:, 2:] if channels == 3 else 0)
        return matrix * (1 + ZOOM * zoom)[:, None, None], shift, gain, FOG * colour[:, 1:2]

    def _table(self, matrix: Tensor, shift: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        """A row for each copy: the 2×3 map to `grid_sample`'s (x, y), the gains and the offsets."""
        halves = matrix.new_tensor(self.shape[1:])[:, None] / 2
        motion = (torch.cat([matrix, shift], 2) / halves).flip(1)
        return torch.cat([motion.flatten(1), gain, offset.expand_as(gain)], 1)

    def _pixels(self, device: torch.device) -> Tensor:
        """The [3, pixels] coordinates (y, x, 1), about the centre."""
        axes = (torch.arange(side) - (side - 1) / 2 for side in self.shape[1:])
        return torch.cartesian_prod(*axes, torch.ones(1)).T.contiguous().to(device)


def _changed(pictures: Tensor, table: Tensor, pixels: Tensor) -> Tensor:
    """Take the nearest pixel: a blend would teach f to be sharper than the pictures are."""
    motion = table[:, :6].unflatten(1, (2, 3))
    colours = table[:, 6:, None, None]
    grid = motion.bmm(pixels.expand(len(table), -1, -1)).unflatten(2, pictures.shape[2:])
    moved = functional.grid_sample(pictures, grid.movedim(1, -1), "nearest", "border", False)
    gain, offset = colours.chunk(2, 1)
    return (moved * gain).add_(offset)


def mirroring_helps(pictures: Tensor, rng: torch.Generator) -> bool:
    """Whether what half of the pictures teach explains the others as well mirrored as not."""
    if len(pictures) < 16:
        return False
    teaching = pictures[::2].cpu()
    held = pictures[1::2].cpu()
    mean, basis = principal_components(teaching.flatten(1), min(len(teaching) // 4, 40), rng)

    def error(rows: Tensor) -> float:
        centred = rows.flatten(1) - mean
        return float((centred - centred @ basis.T @ basis).norm())

    return error(held.flip(3)) <= _LIKE_ENOUGH * error(held)


def is_nearly_linear(pictures: Tensor, factors: int, rng: torch.Generator) -> bool:
    """Whether PCA explains unseen pictures far worse once it has learned from augmented ones.

    Such pictures are aligned to the pixel, and shifts would spend factors on what none has.
    """
    place = torch.arange(count := len(pictures))
    pictures = pictures.cpu()
    if count < 16:
        return False
    held = place % 5 == 0
    changes = RandomAffine(pictures.shape[1:], count, 2, False, True, 0)

    def error(teaching: Tensor) -> float:
        mean, basis = principal_components(teaching[~held].flatten(1), factors, rng)
        centred = pictures[held].flatten(1) - mean
        return float((centred - centred @ basis.T @ basis).norm())

    return error(changes.apply(pictures, count + place)) > _MUCH_WORSE * error(pictures)
