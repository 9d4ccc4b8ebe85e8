"""The folder that a training run writes."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from abpkit.model.checkpoint import FILE_NAME
from abpkit.runtime.distributed import ALONE, Group
from abpkit.runtime.errors import AbpError, renaming
from abpkit.runtime.files import check_writable, make_folder, merge_into, writing
from abpkit.runtime.ledger import Ledger, files_in
from abpkit.runtime.progress import Progress

LABELS_FILE = "labels.json"
LONGEST_HEADER = 2**27
_LOCK = ".lock"
_FIRST_METRIC = b'{"stage": '


@dataclass(frozen=True)
class RunFolder:
    """A checkpoint, with its preview, its log and what it recovered. The root keeps it."""

    path: Path
    group: Group = ALONE

    @property
    def checkpoint(self) -> Path:
        return self.path / FILE_NAME

    @property
    def preview(self) -> Path:
        return self.path / "preview.png"

    @property
    def recovered(self) -> Path:
        return self.path / "recovered"

    @property
    def labels(self) -> Path:
        return self.path / LABELS_FILE

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.jsonl"

    def check(self, may_hold_a_run: bool) -> None:
        """Refuse before any long work what `claimed` would refuse after it."""
        check_writable(self.path)
        if self.group.is_root and (self.path / _LOCK).exists():
            self._lock().release()
        if not may_hold_a_run:
            self._check_vacant()

    def _lock(self) -> FileLock:
        lock = FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except Timeout as error:
            raise AbpError(
                f"{self.path}: another run is writing here. Wait for it, or choose another --out."
            ) from error
        return lock

    def _check_vacant(self) -> None:
        if any(
            path.exists() for path in (self.checkpoint, self.preview, self.recovered, self.labels)
        ):
            raise AbpError(
                f"{self.path}: it already holds a run. "
                "Choose another --out, or add --resume or --overwrite."
            )

    def _check_that_a_run_wrote(self, results: list[Path]) -> None:
        """Refuse to replace any file that only shares its name with one of a run's."""
        taken = [file for path in results for file in files_in(path)]
        if not self._has_a_checkpoint():
            taken += [x for x in (self.checkpoint, self.preview, self.labels) if x.exists()]
            taken += [self.metrics] * self._has_other_metrics()
        elif earlier := Ledger(self.recovered).entries():
            taken = [file for file in taken if file not in earlier]
        else:  # An earlier release kept no list, so the results beside its checkpoint are its own.
            taken = []
        if taken:
            raise AbpError(
                f"{taken[0]}: no earlier run wrote it, and this one would replace it. "
                "Move it, or choose another --out."
            )

    def _has_a_checkpoint(self) -> bool:
        """Whether it has one of ours, even if that is damaged."""
        if not self.checkpoint.is_file():
            return False
        with self.checkpoint.open("rb") as file:
            length = int.from_bytes(file.read(8), "little")
            return b'"abpkit"' in file.read(min(length, LONGEST_HEADER))

    def _has_other_metrics(self) -> bool:
        if not self.metrics.is_file():
            return False
        with self.metrics.open("rb") as file:
            start = file.read(len(_FIRST_METRIC))
        return start not in (b"", _FIRST_METRIC)

    @contextmanager
    def claimed(
        self, resume: bool, overwrite: bool, inputs: list[Path], results: list[Path]
    ) -> Iterator[None]:
        """Hold the folder against other runs. This one will write some `results` in `recovered`."""
        recovered = self.recovered.resolve()
        if any(file.resolve().is_relative_to(recovered) for file in inputs):
            raise AbpError(
                f"{self.path}: this run would replace its own DATA. Choose another --out."
            )
        if not self.group.is_root:
            yield
            return
        make_folder(self.path)
        lock = self._lock()
        try:
            if not (resume or overwrite):
                self._check_vacant()
            self._check_that_a_run_wrote(results)
            if not resume:
                self.metrics.write_text("")
                self.labels.unlink(missing_ok=True)
            yield
        finally:
            lock.release()

    def log(self, progress: Progress, seconds: float, statistics: dict[str, float]) -> None:
        if not self.group.is_root:
            return
        entry = {
            "stage": progress.part,
            "step": progress.step,
            "epoch": progress.epoch,
            "energy": progress.energy,
            "seconds": round(seconds, 2),
        }
        with writing(self.metrics), self.metrics.open("a") as file:
            file.write(json.dumps(entry | statistics) + "\n")

    @contextmanager
    def new_results(self) -> Iterator[Path]:
        """A folder to write in. Once all is there, it takes the place of an earlier run's."""
        draft = self.path / ".recovered.partial"
        if self.group.is_root:
            shutil.rmtree(draft, ignore_errors=True)
        self.group.barrier()
        try:
            with renaming(draft, self.recovered):
                yield draft
            self.group.barrier()
            if self.group.is_root:
                with writing(self.recovered):
                    written = merge_into(draft, self.recovered) if draft.exists() else []
                    Ledger(self.recovered).renew(written, files_in(self.recovered))
        finally:
            if self.group.is_root:
                shutil.rmtree(draft, ignore_errors=True)
