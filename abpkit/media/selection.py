"""Some files of a folder, as a pattern or a list names them."""

import glob
import os
import shlex
from collections.abc import Sequence
from pathlib import Path, PosixPath, WindowsPath
from typing import TYPE_CHECKING

from abpkit.runtime.errors import AbpError

MOST_SPELLED = 4

# Before Python 3.12, only a concrete kind of path can have a subclass.
if TYPE_CHECKING:
    ConcretePath = Path
else:
    ConcretePath = WindowsPath if os.name == "nt" else PosixPath


class Selection(ConcretePath):
    """The folder that some files share. Whoever looks for DATA in it finds only those."""

    chosen: Sequence[Path] = ()


def chosen_files(path: object) -> Sequence[Path]:
    return path.chosen if isinstance(path, Selection) else ()


def path_of(names: Sequence[str | os.PathLike[str]]) -> Path:
    """One path for a file, a folder, a pattern such as sst_*.nc, or several files."""
    paths = list(dict.fromkeys(path for name in names for path in _matches(Path(name))))
    if len(paths) == 1:
        return paths[0]
    for path in paths:
        if not path.is_file():
            cause = "it is a folder" if path.exists() else "there is no such file"
            raise AbpError(f"{path}: {cause}. Give one folder, or only files.")
    if any(path.is_absolute() or ".." in path.parts for path in paths):
        paths = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100
    folder = Selection(os.path.commonpath([path.parent for path in paths]))
    folder.chosen = paths
    return folder


def _matches(path: Path) -> list[Path]:
    if path.exists() or not set("*?[") & set(str(path)):
        return [path]
    found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    if not (files := sorted(file for file in found if file.is_file())):
        raise AbpError(f"{path}: there is no such file or folder, and none matches it. Check it.")
    return files


def as_typed(path: Path) -> str:
    """How to name it in a shell. Many files are named by what their names share."""
    names = [str(file) for file in chosen_files(path) or [path]]
    if len(names) > MOST_SPELLED:
        end = os.path.commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071
        start = os.path.commonprefix([name.removesuffix(end) for name in names])  # noqa: RUF071
        names = [f"{start}*{end}"]
    return shlex.join(names)
