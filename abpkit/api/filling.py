"""`fill`: the short way from DATA with gaps to the same DATA without them."""

import inspect
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from abpkit.api.choosing import choose_model, formats_for
from abpkit.api.destination import Destination
from abpkit.api.inputs import Data, Inputs, same_kind
from abpkit.api.job import Job, chosen
from abpkit.api.parts import Parts
from abpkit.api.report.page import checked_path
from abpkit.api.training import train
from abpkit.kinds import kind_named
from abpkit.media.base import Signals
from abpkit.methods.kind import FINDS_GAPS
from abpkit.methods.settings import check_ranges
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.distributed import ALONE, Group, joined, local_device
from abpkit.runtime.errors import AbpError
from abpkit.runtime.notes import Notes
from abpkit.runtime.packages import needing_packages
from abpkit.runtime.progress import silent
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
        destination = Destination(source, out, samples, overwrite, group)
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
    paths = destination.write_all(recoveries, report)
    return Filled(paths[0], result.evaluation, [*paths, page] if page in result.paths else paths)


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


def _accept(destination: Destination | None, signals: Signals, problem: Problem) -> None:
    """Refuse before training what could not be written after it."""
    if problem.complete and not (signals.missing or problem.observation.likelihood.denoises):
        raise AbpError(
            f"{destination.source if destination else 'DATA'}: nothing is missing from it. "
            "Make gaps NaN, empty or transparent, or give --missing or --obs masked:file=PATH."
        )
    if destination:
        destination.check(signals)
