"""Masks, as pictures or as arrays."""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor
from torch.nn import functional

from abpkit.media.arrays import to_tensor
from abpkit.media.formats import Formats
from abpkit.media.pictures.pixels import ORDINARY
from abpkit.runtime.errors import AbpError


def read_mask(path: Path, size: Sequence[int], formats: Formats) -> Tensor:
    """[1, *size], True where a picture is white or an array is not zero."""
    array = formats.read(path, "pictures").array
    if formats.of(path, "pictures").holds == "arrays":
        missing = to_tensor(array, path)[None] != 0
        if missing.ndim == len(size) + 2:  # It has channels.
            missing = missing.any(-1)
    else:
        picture = ORDINARY.picture(array, path.stem, path)
        shade = picture.values.mean(0, keepdim=True)
        if picture.alpha is not None:
            shade = shade * picture.alpha
        if not shade.any() and picture.alpha is not None and picture.alpha.min() < 1:
            raise AbpError(
                f"{path}: this mask is black on transparent. Paint what is missing white."
            )
        missing = shade > (0 if shade.max() < 1.5 / 255 else 0.5)  # Saved as 0/1, or as 0/255.
    if missing.ndim != len(size) + 1:
        raise AbpError(f"{path}: this mask does not have the data's {len(size)} axes. Reshape it.")
    if missing.shape[1:] == tuple(size):
        return missing
    return functional.interpolate(missing[None].float(), tuple(size), mode="area")[0] > 0
