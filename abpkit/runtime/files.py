"""Write a file so that a crash leaves either the old one or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from abpkit.runtime.errors import AbpError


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
        with writing(path):
            yield draft
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
