"""Write a file so that a crash leaves either the old one or the new one."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from abpkit.runtime.errors import AbpError, renaming


def check_writable(folder: Path) -> None:
    """Check that a folder could be made and written to, without making it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise AbpError(f"{nearest}: it is not a folder. Choose another --out.")
    if not os.access(nearest, os.W_OK):
        raise AbpError(f"{nearest}: no permission to write here. Choose another --out.")


def make_folder(folder: Path) -> None:
    """Create a folder for results."""
    check_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AbpError(
            f"{folder}: cannot make this folder ({error.strerror}). Choose another --out."
        ) from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file if the system refuses it."""
    try:
        yield
    except OSError as error:
        raise AbpError(
            f"{path}: cannot write it ({error.strerror or error}). "
            "Free some space, or choose another --out."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write. If all goes well, it then takes the place of `path`."""
    make_folder(path.parent)
    draft = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        with renaming(draft.name, path.name), writing(path):
            _remove(draft)
            yield draft
            put_in_place(draft, path)
    finally:
        _remove(draft)


@contextmanager
def scratch_folder(beside: Path) -> Iterator[Path]:
    """A folder for the drafts of a result. Its name is fixed, so it clears a killed run's."""
    folder = beside.with_name(f".{beside.name}.partial")
    _remove(folder)
    make_folder(folder)
    try:
        yield folder
    finally:
        _remove(folder)


def put_in_place(draft: Path, path: Path) -> None:
    """Rename a file, or a folder that stands for one, as a Zarr store does."""
    if not (draft.is_dir() and path.is_dir()):
        draft.replace(path)
        return
    old = path.with_name(f".{path.name}.old")
    _remove(old)
    path.rename(old)
    draft.rename(path)
    _remove(old)


def merge_into(draft: Path, folder: Path) -> list[Path]:
    """Move a draft's files into a folder, where whatever else it holds stays. It lists them."""
    names = [file.relative_to(draft) for file in sorted(draft.rglob("*")) if not file.is_dir()]
    if not folder.exists():
        draft.rename(folder)
        return [folder / name for name in names]
    for name in names:
        make_folder((folder / name).parent)
        (draft / name).replace(folder / name)
    return [folder / name for name in names]


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
