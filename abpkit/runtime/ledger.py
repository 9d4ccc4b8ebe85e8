"""Which files a run wrote, so that a later one removes those and no others."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from abpkit.runtime.errors import AbpWarning
from abpkit.runtime.files import replacing

LISTED_FILES = 4


def digest_of(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()[:32]


def files_in(path: Path) -> list[Path]:
    """The path itself, or all the files within it if it is a folder."""
    if path.is_dir() and not path.is_symlink():
        return sorted(file for file in path.rglob("*") if not file.is_dir())
    return [path] if path.exists() else []


@dataclass(frozen=True)
class Ledger:
    """A hidden list, beside a `result`, of the files that were written with it."""

    result: Path

    @property
    def path(self) -> Path:
        return self.result.with_name(f".{self.result.name}.written")

    def entries(self) -> dict[Path, str]:
        """The digest of each file as it was written. Only files beside or below the list count."""
        folder = self.path.parent
        try:
            listed = dict(json.loads(self.path.read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return {}
        files = {folder / str(name): str(digest) for name, digest in listed.items()}
        inside = folder.resolve()
        return {x: digest for x, digest in files.items() if x.resolve().is_relative_to(inside)}

    def renew(self, written: Iterable[Path], like_results: Iterable[Path]) -> None:
        """List a new run's files, and remove what else the last one wrote, if that is unchanged.

        like_results: files that could pass for results. A warning names any that are not new.
        """
        new = {file for path in written for file in files_in(path)}
        for file, digest in self.entries().items():
            if file not in new and file.is_file() and digest_of(file) == digest:
                file.unlink()
                self._remove_empty(file.parent)
        if len(new) > 1 or (new and self.result not in new):
            folder = self.path.parent
            listed = {file.relative_to(folder).as_posix(): digest_of(file) for file in sorted(new)}
            with replacing(self.path) as draft:
                draft.write_text(json.dumps(listed, indent=0), "utf-8")
        else:
            self.path.unlink(missing_ok=True)
        _name_others([file for file in like_results if file not in new and file.exists()])

    def _remove_empty(self, folder: Path) -> None:
        with suppress(OSError):  # It holds something else.
            while folder != self.path.parent:
                folder.rmdir()
                folder = folder.parent


def _name_others(files: list[Path]) -> None:
    if files:
        listed = ", ".join(map(str, files[:LISTED_FILES]))
        listed += f" and {len(files) - LISTED_FILES:,} more" * (len(files) > LISTED_FILES)
        warnings.warn(f"Not of this run, and left as found: {listed}.", AbpWarning, stacklevel=1)
