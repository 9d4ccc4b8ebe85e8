"""`fill`: the short way from DATA with gaps to the same DATA without them."""

import inspect
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from abpkit.api.choosing import choose_model, formats_for
from abpkit.api.inputs import Data, Inputs, same_kind
from abpkit.api.job import Job, chosen
from abpkit.api.parts import Parts
from abpkit.api.recovering import Recoveries
from abpkit.api.report.page import checked_path
from abpkit.api.training import train
from abpkit.data.stack import Stack
from abpkit.kinds import kind_named
from abpkit.media.base import Signals, numbered
from abpkit.media.selection import chosen_files
from abpkit.methods.kind import FINDS_GAPS
from abpkit.methods.settings import check_ranges
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.distributed import ALONE, Group, joined, local_device
from abpkit.runtime.errors import AbpError, renaming
from abpkit.runtime.files import check_writable, make_folder, put_in_place, writing
from abpkit.runtime.notes import Notes
from abpkit.runtime.packages import needing_packages
from abpkit.runtime.progress import Progress, silent
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.problem import Problem

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Filled:
    """The filled `data` in the form that it came in, its scores, and the files written."""

    data: Any
    evaluation: Evaluation
    paths: list[Path]


def fill(
    data: Data,
    *,
    out: str | os.PathLike[str] | None = None,
    samples: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Any:
    """Fill the gaps of a file, a folder or an array. It picks the model, and finds the gaps.

    Unless `epochs` or `minutes` is given, training stops when held-back values stop improving.

    Args:
        data: A path, a pattern, a list of files, an array, a tensor, a masked array, a DataFrame,
            a DataArray or a Dataset. It is never changed.
        out: Where a path's result goes. By default, NAME-filled.EXT beside it.
        samples: For a path, also write so many plausible completions, as NAME-filled-0.EXT on.
        checkpoint: A run folder, to keep the model and a preview.
        overwrite: Replace an earlier result, and an earlier run in `checkpoint`.
        options: Any of `train`'s, such as `mask`, `missing`, `variable`, `model` or `report`.

    Returns:
        The same kind of object, with every observed value unchanged. For a path, the result's.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> rows[10, 1] = np.nan
        >>> abpkit.fill(rows)[10].round().tolist()
        [20.0, 30.0]
    """
    return fill_and_report(data, out, samples, checkpoint, overwrite, options).data


@contextmanager
def together(device: str, backend: str) -> Iterator[tuple[Group, str]]:
    """The processes that torchrun started, and this one's device. None ends before the others."""
    place = choose_runtime(local_device(device), backend).device
    with joined(place) as group:
        yield group, str(place)
        group.barrier()


@needing_packages()
def fill_and_report(
    data: Data,
    out: str | os.PathLike[str] | None,
    samples: int,
    checkpoint: str | os.PathLike[str] | None,
    overwrite: bool,
    options: dict[str, Any],
    group: Group = ALONE,
) -> Filled:
    check_ranges(samples=samples)
    if unknown := options.keys() - (inspect.signature(train).parameters.keys() - {"distributed"}):
        raise AbpError(f"{min(unknown)}=: fill has no such option. See help(abpkit.train).")
    options = {
        name: value
        for name, value in options.items()
        if value is not None and not (isinstance(value, tuple | list) and not value)
    }

    def take(*names: str) -> dict[str, Any]:
        return {name: options.pop(name) for name in names if name in options}

    inputs = Inputs.of(data, **take("mask", "acquisition", "shape", "condition"))
    page = checked_path(options.pop("report", None))
    notes = Notes()
    report = options.get("on_progress", silent)
    source = inputs.source
    destination = None
    if isinstance(source, Path):
        destination = _Destination(source, out, samples, overwrite, group)
    elif source is None or out is not None or samples:
        raise AbpError("out= and samples= go with a path. For an array, use train and infer.")
    parts, implied = Parts.of(**take(*vars(Parts())))
    options = implied | options
    if not options.get("resume"):
        options = {"stops_early": not options.keys() & {"epochs", "minutes"}} | options
        if not inputs.shape:
            with notes.taken():
                parts, options = _with_choices(inputs, parts, options)
    running = take("resume", "device", "backend", "compile", "on_progress", "latents")
    running["overwrite"] = overwrite and not running.get("resume")
    running["distributed"] = group.size > 1
    accept = partial(_accept, destination)
    job = Job(inputs, parts, chosen(**options), checkpoint, **running, draws=samples, accept=accept)
    recoveries, result = replace(job, report=page, verb="fill", notes=notes).run()
    signals = recoveries.dataset.signals
    if destination is None:
        filled = same_kind(data, signals.as_given(recoveries.signals, recoveries.observed))
        return Filled(filled, result.evaluation, [])
    paths = destination.paths(signals)
    for index, (path, stack) in enumerate(
        zip(paths, [recoveries.signals, *recoveries.completions], strict=True)
    ):
        signals.report = lambda done, index=index: report(
            Progress("writing", (index + done) / len(paths))
        )  # type: ignore[misc]
        destination.write(recoveries, stack, path)
        signals.report(1)
    return Filled(paths[0], result.evaluation, [*paths, page] if page else paths)


def _with_choices(
    inputs: Inputs, parts: Parts, options: dict[str, Any]
) -> tuple[Parts, dict[str, Any]]:
    """The parts and options, with the model and the observation that suit DATA if none is given."""
    assert inputs.source is not None
    picked = {}
    if "model" not in options and parts.model is None:
        picked = choose_model(inputs, parts, options, pictures_first=False)
    options = picked | options
    kind = kind_named(parts.model or options["model"])
    if parts.obs is None and (obs := kind.usual_obs(inputs.source, formats_for())):
        picked["obs"] = FINDS_GAPS if "missing" in options else obs
        parts = replace(parts, obs=picked["obs"])
    if picked:
        log.info(f"Chose {' '.join(f'--{name} {value}' for name, value in picked.items())}.")
    return parts, options


def _accept(destination: "_Destination | None", signals: Signals, problem: Problem) -> None:
    """Refuse before training what could not be written after it."""
    if problem.complete and not (signals.missing or problem.observation.likelihood.denoises):
        raise AbpError(
            f"{destination.source if destination else 'DATA'}: nothing is missing from it. "
            "Make gaps NaN, empty or transparent, or give --missing or --obs masked:file=PATH."
        )
    if destination:
        destination.check(signals)


def _names(signals: Signals) -> list[Path]:
    """The names of the results within their folder, which is one that cannot be DATA's own."""
    return [path.relative_to(os.devnull) for path in signals.paths(Path(os.devnull), True)]


@dataclass(frozen=True)
class _Destination:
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

    def write(self, recoveries: Recoveries, results: Stack, path: Path) -> None:
        """Write a result beside its place and then rename it, so a killed run leaves no half."""
        signals = recoveries.dataset.signals
        product = self._product(recoveries.dataset.signals)
        writers = signals.shard.group
        scratch = ""
        if not self.group.is_root and writers.size == 1:  # The root has all of it too.
            return
        with writing(path), ExitStack() as stack:
            if writers.is_root:
                make_folder(path.parent)
                scratch = stack.enter_context(
                    tempfile.TemporaryDirectory(".partial", ".", path.parent)
                )
            draft = Path(writers.broadcast(scratch), "new")
            with renaming(draft / product if product else draft, path):
                signals.save_alone(results, recoveries.observed, draft)
            names = [name for own in writers.gather(_names(signals)) for name in own]
            if not writers.is_root:
                return
            if product:
                put_in_place(draft / product, path)
            elif not path.exists():
                draft.rename(path)
            else:  # Whatever else the folder holds stays.
                for file in names:
                    make_folder((path / file).parent)
                    put_in_place(draft / file, path / file)
