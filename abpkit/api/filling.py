"""`fill`: the short way from DATA with gaps to the same DATA without them."""

import copy
import inspect
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from abpkit.api.choosing import choose_model, formats_for
from abpkit.api.destination import Destination
from abpkit.api.inputs import Data, Inputs, same_kind
from abpkit.api.job import Job
from abpkit.api.options import chosen
from abpkit.api.parts import Parts
from abpkit.api.report.page import checked_path
from abpkit.api.training import train
from abpkit.kinds import kind_named
from abpkit.media.base import Medium, Signals
from abpkit.media.selection import as_typed
from abpkit.methods.kind import FINDS_GAPS
from abpkit.methods.settings import check_ranges
from abpkit.model.registry import Registry
from abpkit.runtime.config import Config, configurable
from abpkit.runtime.devices import choose_runtime
from abpkit.runtime.distributed import ALONE, Group, joined, local_device
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.notes import Notes
from abpkit.runtime.packages import needing_packages
from abpkit.runtime.progress import silent
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.problem import Problem

SWITCHES = ("add_rows", "flags")  # One that is off is as if it were not given.

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Filled:
    """The filled `data` in the form that it came in, its scores, and the files written."""

    data: Any
    evaluation: Evaluation | None
    paths: list[Path]


class _NothingToFill(Exception):
    """It ends a job before training. `paths` are the copies that stand for its results."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths


@configurable(train)
def fill(
    data: Data,
    *,
    out: str | os.PathLike[str] | None = None,
    samples: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    return_evaluation: bool = False,
    config: Config | None = None,
    **options: Any,
) -> Any:
    """Fill the gaps of a file, a folder or an array. It picks the model, and finds the gaps.

    Unless `epochs` or `minutes` is given, training stops when held-back values stop improving.

    Args:
        data: A path, a pattern, a list of files, an array, a tensor, a masked array, a DataFrame,
            a DataArray or a Dataset. It is never changed.
        out: Where a path's result goes. By default, NAME-filled.EXT beside it.
        samples: So many plausible completions. For a path they are written too, as
            NAME-filled-0.EXT on. For other DATA, a list of them is returned instead.
        checkpoint: A run folder, to keep the model and a preview.
        overwrite: Replace an earlier result, and an earlier run in `checkpoint`.
        return_evaluation: Return a pair: the result, and the `Evaluation` that has its evidence.
            That is None if there was nothing to fill, and DATA is only copied.
        config: A TOML file of options, such as `inspect` saves. Those that are given here win.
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
    filled = fill_and_report(data, out, samples, checkpoint, overwrite, options)
    return (filled.data, filled.evaluation) if return_evaluation else filled.data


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
    options = {name: value for name, value in options.items() if _is_given(name, value)}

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
    elif source is None or out is not None:
        raise AbpError("out=: it goes with a path. Leave it out, and save what is returned.")
    parts, implied = Parts.of(**take(*vars(Parts())))
    options = implied | options
    if not options.get("resume"):
        options = {"stops_early": not options.keys() & {"epochs", "minutes"}} | options
        if not inputs.shape:
            with notes.taken():
                parts, options = with_choices(inputs, parts, options)
    running = take("resume", "device", "backend", "compile", "on_progress", "latents")
    running["overwrite"] = overwrite and not running.get("resume")
    running["distributed"] = group.size > 1
    accept = partial(_accept, destination)
    job = Job(inputs, parts, chosen(**options), checkpoint, **running, draws=samples, accept=accept)
    try:
        recoveries, result = replace(job, report=page, verb="fill", notes=notes).run()
    except _NothingToFill as whole:
        if destination:
            return Filled(whole.paths[0], None, whole.paths)
        copies = [_copy_of(data) for _ in range(max(samples, 1))]
        return Filled(copies if samples else copies[0], None, [])
    signals = recoveries.dataset.signals
    if destination is None:
        stacks = recoveries.completions or [recoveries.signals]
        each = [same_kind(data, signals.as_given(own, recoveries.observed)) for own in stacks]
        return Filled(each if samples else each[0], result.evaluation, [])
    paths = destination.write_all(recoveries, report)
    return Filled(paths[0], result.evaluation, [*paths, page] if page in result.paths else paths)


def with_choices(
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
    given = {*options, *(name for name, part in vars(parts).items() if part is not None)}
    return parts, kind.for_filling(Registry().observation(parts.obs or "full"), given) | options


def _is_given(name: str, value: Any) -> bool:
    if name in SWITCHES:
        return bool(value)
    return value is not None and not (isinstance(value, tuple | list) and not value)


def _copy_of(data: Any) -> Any:
    return data.clone() if hasattr(data, "clone") else copy.deepcopy(data)


def _accept(
    destination: Destination | None, medium: Medium, signals: Signals, problem: Problem
) -> None:
    """Refuse before training what could not be written after it, or might be misread."""
    where = destination.source if destination else "DATA"
    observation = problem.observation
    has_no_gaps = problem.complete or (signals.n_gaps is not None and not observation.simulates)
    is_whole = has_no_gaps and not (signals.missing or observation.likelihood.denoises)
    remedy = "Make gaps NaN, empty or transparent, or give --missing or --obs masked:file=PATH."
    if is_whole and not medium.marks_its_gaps:
        raise AbpError(f"{where}: nothing is missing from it. {remedy}")
    if destination:
        destination.check(signals)
    if is_whole:
        has_blanks = signals.left is not None and signals.left.any()
        cause = "no blank is to be filled" if has_blanks else "nothing is missing from it"
        message = (
            f"{where}: {cause}, so the result is a copy. If a value marks gaps, add --missing."
        )
        warnings.warn(message, AbpWarning, stacklevel=1)
        raise _NothingToFill(destination.copy(signals) if destination else [])
    if destination and signals.doubts:
        raise signals.doubts[0].refusal(where, f"abp fill {as_typed(destination.source)}")
