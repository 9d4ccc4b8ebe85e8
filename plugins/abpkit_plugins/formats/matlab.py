"""K-space in MATLAB's files, of version 7.3 too."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, Contents, Format, hookimpl
from abpkit_plugins.formats._slices import RawFormat
from abpkit_plugins.formats.hdf5 import as_complex, own_member

MOST_VALUES = 2**26  # In all of a file's arrays, which are held in memory.
KSPACE_WORDS = ("ksp", "data", "raw")


def _check(path: Path, shapes: list[tuple[int, ...]]) -> None:
    if sum(map(math.prod, shapes)) > MOST_VALUES:
        raise AbpError(f"{path}: it has over {MOST_VALUES:,} values. Save its k-space as .npy.")


def _arrays(path: Path) -> dict[str, Any]:
    import h5py
    from scipy import io

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            members = {name: own_member(file, name) for name in file}
            stored = {name: x for name, x in members.items() if isinstance(x, h5py.Dataset)}
            _check(path, [x.shape for x in stored.values()])
            return {name: as_complex(x[()]).T for name, x in stored.items() if x.dtype.names}
    listed = [entry for entry in io.whosmat(path) if entry[2] in ("single", "double")]
    _check(path, [shape for _, shape, _ in listed])
    loaded = io.loadmat(path, variable_names=[name for name, _, _ in listed])
    return {name: loaded[name] for name, _, _ in listed if loaded[name].dtype.kind == "c"}


class Matlab(RawFormat):
    """A .mat file's complex array, as [rows, columns, coils, slices]."""

    suffixes = (".mat",)

    def read(self, path: Path) -> Contents:
        import zlib

        from scipy.io.matlab import MatReadError

        try:
            arrays = {name: x for name, x in _arrays(path).items() if 2 <= x.ndim <= 4}
        except (MatReadError, OSError, ValueError, TypeError, IndexError, zlib.error) as error:
            raise AbpError(f"{path}: it is damaged or cut short. Save it again.") from error
        if not arrays:
            raise AbpError(f"{path}: it has no complex array of 2 to 4 axes. Save k-space in it.")
        name = max(
            arrays, key=lambda x: (any(word in x.lower() for word in KSPACE_WORDS), arrays[x].size)
        )
        kspace = arrays[name]
        if kspace.ndim == 4:  # The picture's axes are the two longest that lie side by side.
            first = max((2, 1, 0), key=lambda axis: min(kspace.shape[axis : axis + 2]))
            kspace = kspace.transpose([(3, 2, 0, 1), (0, 3, 1, 2), (0, 1, 2, 3)][first])
        elif kspace.ndim == 3:
            is_last = kspace.shape[2] <= kspace.shape[0]
            kspace = (np.moveaxis(kspace, 2, 0) if is_last else kspace)[None]
        kspace = kspace.reshape((1,) * (4 - kspace.ndim) + kspace.shape)
        return Contents(kspace, facts={"instrument": "mri", "said": f"k-space in '{name}'"})


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"matlab": Matlab}
