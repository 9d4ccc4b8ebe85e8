"""Where `fill` puts its result and its completions, and what it may replace there."""

import os
import re
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from abpkit.api.recovering import Recoveries
from abpkit.data.stack import Stack
from abpkit.media.base import Signals, numbered
from abpkit.media.selection import chosen_files
from abpkit.runtime.distributed import Group
from abpkit.runtime.errors import AbpError, renaming
from abpkit.runtime.files import check_writable, merge_into, put_in_place, scratch_folder, writing
from abpkit.runtime.ledger import Ledger, files_in
from abpkit.runtime.progress import Progress, Reporter


def _names(signals: Signals) -> list[Path]:
    """The names of the results within their folder, which is one that cannot be DATA's own."""
    return [path.relative_to(os.devnull) for path in signals.paths(Path(os.devnull), True)]


def _copied(source: Path, copy: Path) -> Path:
    copy.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, copy, copy_function=shutil.copyfile)
    else:
        shutil.copyfile(source, copy)
    return copy


@dataclass(frozen=True)
class Destination:
    source: Path
    out: str | os.PathLike[str] | None
    samples: int
    overwrite: bool
    group: Group

    def _product(self, signals: Signals) -> Path | None:
        """The name of the one file that stands for DATA. None if that is a folder of them."""
        return _names(signals)[-1] if signals.files == [self.source] else None

    def _is_a_folder(self, signals: Signals) -> bool:
        """A Zarr store is one too."""
        product = self._product(signals)
        return product is None or (self.source.is_dir() and product.name == self.source.name)

    def paths(self, signals: Signals) -> list[Path]:
        product, source = self._product(signals), Path(os.path.abspath(self.source))  # noqa: PTH100
        name = f"{product.stem}-filled{product.suffix}" if product else f"{source.name}-filled"
        beside = (self.source if self.source.name else source).with_name(name)
        if chosen_files(self.source) and source == Path.cwd():
            beside = Path("filled")
        path = Path(self.out or beside)
        if product and path.suffix.lower() != product.suffix.lower():
            raise AbpError(
                f"--out {path}: the result is a {product.suffix} file. Give such a name."
            )
        stem, suffix = (path.stem, path.suffix) if product else (path.name, "")
        return [path, *(path.with_name(f"{stem}-{n}{suffix}") for n in numbered(self.samples))]

    def check(self, signals: Signals) -> None:
        for path in self.paths(signals):
            place = path.resolve()
            inputs = (file.resolve() for file in chosen_files(self.source) or [self.source])
            if any(place.is_relative_to(x) or x.is_relative_to(place) for x in inputs):
                raise AbpError(
                    f"--out {path}: the result would replace or join DATA. Choose another."
                )
            is_taken = path.is_file() or (path.is_dir() and any(path.iterdir()))
            if is_taken and not self.overwrite:
                raise AbpError(
                    f"{path}: it already exists. Choose another --out, or add --overwrite."
                )
            if path.exists() and path.is_dir() != self._is_a_folder(signals):
                raise AbpError(
                    f"{path}: of it and the result, just one is a folder. Choose another --out."
                )
            check_writable(path.parent)

    def copy(self, signals: Signals) -> list[Path]:
        """Put copies of DATA where the result and its completions would be."""
        paths = self.paths(signals)
        if self._product(signals) and paths[0].suffix.lower() != self.source.suffix.lower():
            paths = [path.with_suffix(self.source.suffix) for path in paths]  # A lossy file's.
            if taken := [path for path in paths if path.exists() and not self.overwrite]:
                raise AbpError(f"{taken[0]}: it already exists. Add --overwrite.")
        if not self.group.is_root:
            return paths
        written = []
        for path in paths:
            with writing(path), scratch_folder(paths[0]) as scratch:
                if self._product(signals):
                    put_in_place(_copied(self.source, scratch / "new"), path)
                    written.append(path)
                    continue
                for file in signals.files:
                    _copied(file, scratch / "new" / os.path.relpath(file, self.source))
                written += merge_into(scratch / "new", path)
        with writing(paths[0]):
            Ledger(paths[0]).renew(written, self._like_results(signals, paths[0]))
        return paths

    def write_all(self, recoveries: Recoveries, report: Reporter) -> list[Path]:
        """Write the result and its completions, in place of all that an earlier run wrote."""
        signals = recoveries.dataset.signals
        paths = self.paths(signals)
        if not self.group.is_root and signals.shard.group.size == 1:  # The root has all of it too.
            return paths
        stacks = [recoveries.signals, *recoveries.completions]
        written = []
        for index, (path, stack) in enumerate(zip(paths, stacks, strict=True)):

            def tell(done: float, index: int = index) -> None:
                report(Progress("writing", (index + done) / len(paths)))

            signals.report = tell
            written += self._write(recoveries, stack, path, paths[0])
            tell(1)
        if self.group.is_root:
            with writing(paths[0]):
                Ledger(paths[0]).renew(written, self._like_results(signals, paths[0]))
        return paths

    def _like_results(self, signals: Signals, result: Path) -> list[Path]:
        """The files in a result, and in whatever is named as its completions would be."""
        has_suffix = self._product(signals) is not None
        stem, suffix = (result.stem, result.suffix) if has_suffix else (result.name, "")
        pattern = re.compile(f"{re.escape(stem)}(-[0-9]{{1,3}})?{re.escape(suffix)}")
        named = sorted(path for path in result.parent.iterdir() if pattern.fullmatch(path.name))
        return [file for path in named for file in files_in(path)]

    def _write(self, recoveries: Recoveries, results: Stack, path: Path, first: Path) -> list[Path]:
        """Write a result beside its place and then rename it, so a killed run leaves no half."""
        signals = recoveries.dataset.signals
        product = self._product(signals)
        writers = signals.shard.group
        with writing(path), ExitStack() as stack:
            scratch = stack.enter_context(scratch_folder(first)) if writers.is_root else Path()
            draft = writers.broadcast(scratch) / "new"
            with renaming(draft / product if product else draft, path):
                signals.save_alone(results, recoveries.observed, draft)
            writers.barrier()
            if not writers.is_root:
                return []
            if product:
                put_in_place(draft / product, path)
                return [path]
            return merge_into(draft, path)
