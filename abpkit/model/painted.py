"""Read a mask that a user has painted, in any installed format."""

import functools
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from abpkit.media import masks
from abpkit.media.formats import Formats
from abpkit.model.offers import installed_formats


def read_mask(path: Path, size: Sequence[int]) -> Tensor:
    """A [1, *size] mask, which is True where a picture is painted or an .npy is not zero.

    When it is resized, a position is missing if any part of it was.

    Examples:
        >>> import numpy as np
        >>> np.save("mask.npy", [[0, 1]])
        >>> read_mask(Path("mask.npy"), (1, 4)).tolist()
        [[[False, False, True, True]]]
    """
    return masks.read_mask(path, size, _formats())


@functools.cache
def _formats() -> Formats:
    return installed_formats()
