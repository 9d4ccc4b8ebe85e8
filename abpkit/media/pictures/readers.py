"""Go through the pictures of an array or of some files, as often as is needed.

Reading twice spares holding the inputs at their full size.
"""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from abpkit.data.measurements import Example
from abpkit.data.stack import chunks
from abpkit.media.arrays import Array, as_array
from abpkit.media.base import Source, describe, numbered
from abpkit.media.folders import name_files
from abpkit.media.pictures.files import UnreadableError, from_pixels, read_picture
from abpkit.runtime.distributed import Team
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.limits import check_pixels
from abpkit.runtime.shard import deal

log = logging.getLogger("abpkit")


class ArrayReader:
    """single: the array may be one picture. places: those of this process's pictures."""

    def __init__(self, source: Source, single: bool, team: Team) -> None:
        self.source, self.where, array = source, describe(source), as_array(source)
        self.lone = array.ndim == 2 or (array.ndim == 3 and single and array.shape[-1] <= 4)
        shape = (1, *array.shape) if self.lone else array.shape
        if len(shape) not in (3, 4) or (len(shape) == 4 and shape[-1] > 4):
            raise AbpError(
                f"{self.where}: an array of shape {array.shape} is not pictures. "
                "Give [count, height, width] or [count, height, width, channels]."
            )
        check_pixels(shape[1:3], self.where)
        self.count, self.values_each = shape[0], array.size // shape[0]
        self.places = deal(self.count, team)
        self.binary = array.dtype.kind in "iu" and all(
            part.min() >= 0 and part.max() <= 1 for part in self._parts(range(self.count))
        )

    def _parts(self, places: range) -> Iterator[Array]:
        for rows in chunks(len(places), self.values_each):
            array = as_array(self.source)  # Mapping a file afresh lets go of the pages just read.
            yield (array[None] if self.lone else array)[np.array(places[rows])]

    def __call__(self) -> Iterator[Example]:
        pictures = (pixels for part in self._parts(self.places) for pixels in part)
        for pixels, name in zip(pictures, numbered(self.count, self.places), strict=True):
            yield from_pixels(pixels.astype(bool) if self.binary else pixels, name, self.where)


class FileReader:
    """The first reading settles `places`, and says what it passed over."""

    def __init__(self, files: list[Path], root: Path, team: Team) -> None:
        self.files, self.names = files, name_files(files, root)
        self.places, self.settled = list(deal(len(files), team)), False

    def __call__(self) -> Iterator[Example]:
        if not self.settled:
            yield from self._settle()
            return
        yield from (read_picture(self.files[place], self.names[place]) for place in self.places)

    def _settle(self) -> Iterator[Example]:
        kept, samples, animated, errors = [], [], [], []
        for place in self.places:
            try:
                picture = read_picture(self.files[place], self.names[place])
            except UnreadableError as error:
                errors.append(error)
                continue
            if picture.is_sample:
                samples.append(place)
                continue
            kept.append(place)
            animated += [self.files[place]] * (picture.frames > 1)
            yield picture
        count, self.places, self.settled = len(self.places), kept or samples, True
        if not self.places:
            raise errors[0]
        if not kept:  # With nothing else there, the samples are what was meant.
            yield from self()
        elif samples:
            first = self.files[samples[0]]
            log.info(f"Passed over {len(samples):,} of abpkit's own samples, such as {first}.")
        if errors:
            lines = [f"{len(errors)} of {count} pictures are left out.", *map(str, errors)]
            warnings.warn("\n".join(lines), AbpWarning, stacklevel=1)
        if animated:
            message = f"Only the first frame is read of {animated[0]}"
            more = f" and {len(animated) - 1} more" * (len(animated) > 1)
            warnings.warn(f"{message}{more}. To use all, save each as a file.", AbpWarning, 1)
