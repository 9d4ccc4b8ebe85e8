"""Masks, as painting and labelling tools save them."""

import re
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Example
from abpkit.media.formats import Formats
from abpkit.media.pixels import ORDINARY
from abpkit.media.tensors import to_tensor
from abpkit.runtime.errors import AbpError

MOST_LABELS = 64
DARK = 0.03  # JPEG leaves up to about this on black.
_WORDS = "masks?|seg|segmentation|labels?|gt|matte|annotation"
_NAMES = (
    re.compile(rf"(.+?)(?:[-_. ](?:{_WORDS})[-_]?[0-9]*|_json/label)", re.IGNORECASE),
    re.compile(r"(.*/|)mask[-_]([^/]+)", re.IGNORECASE),
)


def masked_name(name: str) -> str | None:
    """The name of the picture for which this is a usual name of a mask, such as a for a_mask.

    Examples:
        >>> masked_name("cat_mask"), masked_name("cat")
        ('cat', None)
    """
    return next(("".join(match.groups()) for x in _NAMES if (match := x.fullmatch(name))), None)


def masks_among(files: Sequence[Path]) -> set[Path]:
    """Those that are named as the mask of another."""
    stems = {file: file.with_suffix("").as_posix() for file in files}
    names = {*stems.values(), *(file.as_posix() for file in files)}
    return {file for file, stem in stems.items() if masked_name(stem) in names}


def read_mask(path: Path, size: Sequence[int], formats: Formats) -> Tensor:
    """[1, *size], True where a picture is painted or an array is not zero."""
    array = formats.read(path, "pictures").array
    if formats.of(path, "pictures").holds == "arrays":
        missing = to_tensor(array, path)[None] != 0
        if missing.ndim == len(size) + 2:  # It has channels, or is a stack of one.
            missing = missing[0] if len(array) == 1 else missing.any(-1)
    elif (painted := _painted(ORDINARY.picture(array, path.stem, path))) is None:
        raise AbpError(
            f"{path}: it is not clear what this mask hides. "
            "Paint what is missing in a bright colour, on black."
        )
    else:
        missing = painted[None]
    if missing.ndim != len(size) + 1:
        raise AbpError(f"{path}: this mask does not have the data's {len(size)} axes. Reshape it.")
    if missing.shape[1:] == tuple(size):
        return missing
    return functional.interpolate(missing[None].float(), tuple(size), mode="area")[0] > 0


def _painted(mask: Example) -> Tensor | None:
    """[H, W], or None if it is ambiguous."""
    colours = mask.values
    if mask.alpha is None or mask.alpha.min() == mask.alpha.max() > 0:
        return _on_black(colours.amax(0)) if colours.amax(0).min() <= DARK else _on_colour(colours)
    covered = mask.alpha[0] > mask.alpha.max() / 2  # A brush may itself be half transparent.
    shown = colours[:, covered]
    if not covered.any() or (
        shown.unique(dim=1).shape[1] > MOST_LABELS and shown.std(1).max() > DARK
    ):
        return ~covered if covered.any() else covered  # It is the picture, with its gaps erased.
    if shown.max() > 0:
        return _on_black(colours.amax(0) * covered)
    # Black is a brush on an empty layer, or a sheet with holes cut in it.
    share = float(covered.float().mean())
    return None if 0.4 < share < 0.6 else covered == (share < 0.5)


def _on_black(strength: Tensor) -> Tensor | None:
    """Soft edges are cut at half. A fainter shade counts too if it fills areas, as a label does."""
    peak = strength.max()
    shades = strength.unique()
    if peak <= MOST_LABELS / 255 and len(shades) <= MOST_LABELS:
        return strength > shades[0]
    high, low = (
        sign * functional.max_pool2d(sign * strength[None], 3, 1, 1)[0] for sign in (1, -1)
    )
    offered = (
        shades[shades > (DARK if len(shades) > 8 else 0)] if len(shades) <= MOST_LABELS else ()
    )
    labels = [x for x in offered if (high == low)[strength == x].float().mean() > 0.2]
    labelled = torch.isin(strength, torch.tensor(labels))
    between = (strength > 0.15 * peak) & (strength < 0.85 * peak) & ~labelled
    return None if between.float().mean() > 0.25 else (strength > peak / 2) | labelled


def _on_colour(colours: Tensor) -> Tensor | None:
    """Paint on white; or labels in a colour map, whose darkest colour is the ground."""
    brightness = colours.mean(0)
    if (colours.amax((1, 2)) - colours.amin((1, 2))).max() <= DARK:
        return torch.ones_like(brightness, dtype=torch.bool)
    from_white = 1 - colours.amin(0)
    is_grey = (colours.amax(0) - colours.amin(0)).max() <= DARK
    if not is_grey and (from_white <= DARK).float().mean() > 0.3:
        return _on_black(from_white)
    if brightness.min() > 0.3:
        return None
    ground = colours.flatten(1)[:, brightness.argmin(), None, None]
    return _on_black((colours - ground).abs().amax(0))
