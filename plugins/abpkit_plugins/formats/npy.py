"""NumPy's own file of one array."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from abpkit.plugin import Contents, Format, hookimpl, read_array


class Npy(Format):
    """One array of numbers, for any model."""

    suffixes = (".npy",)

    def read(self, path: Path) -> Contents:
        return Contents(read_array(path, real=False))

    def write(self, contents: Contents, path: Path) -> None:
        with path.open("wb") as file:
            # Given a real file, NumPy overlooks a disk that fills up during the last few kilobytes.
            np.lib.format.write_array(
                SimpleNamespace(write=file.write), np.asarray(contents.values)
            )


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"npy": Npy}
