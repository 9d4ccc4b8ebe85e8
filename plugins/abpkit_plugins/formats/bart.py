"""BART's pair of files: NAME.hdr has the dimensions, and NAME.cfl the complex floats."""

import math
from pathlib import Path

import numpy as np

from abpkit.plugin import AbpError, Contents, Format, hookimpl
from abpkit_plugins.formats._slices import RawFormat, Slices, check_slices

LONGEST_HEADER = 2**16
VOLUME_VALUES = 2**27  # A scan in three dimensions is transformed whole along its readout.


def _dimensions(header: Path) -> list[int]:
    try:
        with header.open(errors="replace") as file:
            lines = [line.strip() for line in file.read(LONGEST_HEADER).splitlines()]
        first = lines.index("# Dimensions") + 1 if "# Dimensions" in lines else 0
        sides = [int(word) for word in lines[first].split()]
    except (ValueError, IndexError) as error:
        raise AbpError(f"{header}: it has no line of dimensions. Copy it again.") from error
    return sides + [1] * (5 - len(sides))


class Bart(RawFormat):
    """BART's k-space, as .cfl and .hdr: three axes of space, then the coils, then any slices."""

    suffixes = (".cfl", ".hdr")

    def accepts(self, path: Path) -> bool:
        return path.suffix.lower() == ".cfl" or path.with_suffix(".cfl").exists()

    def read(self, path: Path) -> Contents:
        header = path.with_suffix(".hdr")
        data = path.with_suffix(".cfl")
        if not header.is_file():
            raise AbpError(f"{data}: its dimensions are in {header.name}. Put that beside it.")
        sides = _dimensions(header)
        *space, n_coils = sides[:4]
        n_volumes = math.prod(sides[4:])
        check_slices(data, [n_volumes * min(space), math.prod(sides[:4]) // max(min(space), 1)])
        if (size := data.stat().st_size) < (needed := 8 * math.prod(sides)):
            raise AbpError(
                f"{data}: it is cut short, at {size:,} of {needed:,} bytes. Copy it again."
            )
        plane = [side for side in space if side > 1]
        if len(plane) < 2 or (len(plane) == 3 and math.prod(sides) > VOLUME_VALUES):
            raise AbpError(
                f"{data}: its k-space is {space}. Give planes, or a volume of up to "
                f"{VOLUME_VALUES:,} values."
            )

        def volume(index: int) -> np.ndarray:
            count = math.prod(sides[:4])
            numbers = np.fromfile(data, "<c8", count, offset=8 * count * index)
            return np.moveaxis(numbers.reshape(*plane, n_coils, order="F"), -1, 0)

        facts = {"instrument": "mri", "said": "BART's k-space"}
        if len(plane) == 2:
            return Contents(Slices((n_volumes, n_coils, *plane), volume), facts=facts)
        volumes = [slices_of_volume(volume(index)) for index in range(n_volumes)]
        return Contents(np.concatenate(volumes), facts=facts)


def slices_of_volume(kspace: np.ndarray) -> np.ndarray:
    """From [coils, readout, H, W] to [readout, coils, H, W]. Zeros stay zeros."""
    shifted = np.fft.ifft(np.fft.ifftshift(kspace, 1), axis=1, norm="ortho")
    return np.fft.fftshift(shifted, 1).swapaxes(0, 1).astype(np.complex64)


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"bart": Bart}
