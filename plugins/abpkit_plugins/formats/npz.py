"""NumPy's archive of named arrays, of which the largest is the data."""

import logging
import math
import shutil
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from abpkit.plugin import AbpError, Contents, Format, hookimpl

MOST_BYTES = 2**32  # Of one array, which is unpacked into memory.
MOST_LABEL_BYTES = 2**27  # Of all the others together. Larger ones are only copied.

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class _Origin:
    """The archive that was read, and its member that holds the data."""

    path: Path
    member: str


def _sizes(archive: zipfile.ZipFile) -> dict[str, tuple[int, int]]:
    """The values and the bytes of each array, from its header. Pickled objects are passed over."""
    sizes = {}
    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(member) as file:
            is_first_version = np.lib.format.read_magic(file) == (1, 0)
            if is_first_version:
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if not dtype.hasobject:
            sizes[member] = math.prod(shape), math.prod(shape) * dtype.itemsize
    return sizes


def _array(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


class Npz(Format):
    """An archive of arrays, for any model. The largest is DATA, and the others are kept."""

    suffixes = (".npz",)

    def __init__(self) -> None:
        self._announced: set[Path] = set()

    def read(self, path: Path) -> Contents:
        try:
            with zipfile.ZipFile(path) as archive:
                return self._contents(archive, path)
        except (zipfile.BadZipFile, zlib.error) as error:
            raise AbpError(f"{path}: it is not a whole .npz file. Use numpy.savez.") from error

    def _contents(self, archive: zipfile.ZipFile, path: Path) -> Contents:
        sizes = _sizes(archive)
        if not sizes:
            raise AbpError(f"{path}: it holds no array of numbers. Write one with numpy.savez.")
        member = max(sizes, key=lambda name: sizes[name][0])
        if sizes.pop(member)[1] > MOST_BYTES:
            raise AbpError(f"{path}: its array has over 4 GB. Save it as .npy, which is mapped.")
        if sizes and path not in self._announced:
            self._announced.add(path)
            log.info(f"{path}: DATA is its largest array, '{member.removesuffix('.npy')}'.")
        others = {}
        room = MOST_LABEL_BYTES
        for name in sorted(sizes, key=lambda name: sizes[name][1]):
            room -= sizes[name][1]
            if room >= 0:
                others[name.removesuffix(".npy")] = _array(archive, name)
        values = _array(archive, member)
        return Contents(values, facts={"others": others}, encoding=_Origin(path, member))

    def write(self, contents: Contents, path: Path) -> None:
        origin = contents.encoding if isinstance(contents.encoding, _Origin) else None
        member = origin.member if origin else "arr_0.npy"
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in _members(origin) if origin else [member]:
                with archive.open(name, "w", force_zip64=True) as file:
                    if origin is None or name == member:
                        np.lib.format.write_array(file, np.asarray(contents.values))
                        continue
                    with zipfile.ZipFile(origin.path) as source, source.open(name) as kept:
                        shutil.copyfileobj(kept, file)


def _members(origin: _Origin) -> list[str]:
    with zipfile.ZipFile(origin.path) as archive:
        return archive.namelist()


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"npz": Npz}
