"""The commands that write files: train, infer and synthesize."""

import itertools
import os
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

import abpkit
from abpkit.cli import display, options
from abpkit.cli.options import Backend, Checkpoint, Device, Json, NewObs, Seed, keywords, option
from abpkit.kinds import kind_named

if TYPE_CHECKING:
    from abpkit.api.filling import Filled


def _show(result: "abpkit.Result | Filled", as_json: bool) -> None:
    scores = result.evaluation
    if as_json:
        return display.show_json({"paths": result.paths, "evaluation": scores and asdict(scores)})
    if scores:
        display.show_evaluation(scores)
    display.show_paths(result.paths)


def _under_torchrun() -> tuple[bool, bool]:
    """Whether this is so, and whether to be quiet: only its first process shows its progress."""
    distributed = "TORCHELASTIC_RUN_ID" in os.environ
    return distributed, distributed and os.environ.get("RANK") != "0"


def train(
    context: Context,
    data: Annotated[
        list[Path] | None, Argument(metavar="DATA", help="Files or a folder. Default: an example.")
    ] = None,
    model: Annotated[str | None, option(options.MODELS, "NAME", "as DATA suggests")] = None,
    obs: Annotated[
        str | None,
        option("How DATA is observed, such as masked:alpha. See abp plugins.", "SPEC", "full"),
    ] = None,
    variable: options.Variables = None,
    log: options.Log = None,
    missing: options.Missing = None,
    types: options.Types = None,
    rules: options.Rules = None,
    columns: options.Columns = None,
    keep: options.Keep = None,
    ranges: options.Ranges = None,
    max_gap: options.MaxGap = None,
    extrapolate: options.Extrapolate = None,
    add_rows: options.AddRows = False,
    flags: options.Flags = False,
    intervals: options.Intervals = None,
    header: options.Header = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    time: options.Time = None,
    time_format: options.TimeFormat = None,
    by: options.By = None,
    mask_by: options.MaskBy = None,
    condition: options.Condition = None,
    fill: options.Fill = None,
    detail: options.Detail = None,
    preset: options.Preset = None,
    size: options.ModelSize = None,
    fit: options.Fit = None,
    sample_rate: options.SampleRate = None,
    epochs: options.Epochs = None,
    minutes: options.Minutes = None,
    seed: options.TrainingSeed = None,
    out: Annotated[Path, option("The run folder.", "DIR", "ckpt")] = Path("ckpt"),
    report: options.Report = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in --out.")] = False,
    generator: options.Generator = None,
    prior: options.Prior = None,
    sampler: options.Sampler = None,
    latent_dim: options.LatentDim = None,
    sigma: options.Sigma = None,
    learn_sigma: options.LearnSigma = None,
    steps: options.Steps = None,
    step_size: options.StepSize = None,
    temperature: options.Temperature = None,
    start: options.Start = None,
    particles: options.Particles = None,
    restarts: options.Restarts = None,
    latents: options.Latents = None,
    batch_size: options.BatchSize = None,
    learning_rate: options.LearningRate = None,
    prior_learning_rate: options.PriorLearningRate = None,
    device: Device = "auto",
    backend: Backend = "auto",
    compile: options.Compile = False,
    as_json: Json = False,
    config: options.Config = None,
) -> None:
    """Learn a generator from DATA, and recover what DATA lacks."""
    distributed, quiet = _under_torchrun()
    with display.displaying(quiet) as progress:
        result = abpkit.train(**keywords(context), distributed=distributed, on_progress=progress)
    if not quiet:
        _show(result, as_json)


def fill(
    context: Context,
    data: Annotated[list[Path], Argument(metavar="DATA", help="Files or a folder with gaps.")],
    out: Annotated[Path | None, option("Default: NAME-filled.EXT beside DATA.", "PATH")] = None,
    samples: Annotated[int, option("Also write so many plausible completions.", "N")] = 0,
    checkpoint: Annotated[Path | None, option("Keep the model and a preview here.", "DIR")] = None,
    report: options.Report = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier result.")] = False,
    model: Annotated[str | None, option(options.MODELS, "NAME", "as DATA suggests")] = None,
    obs: Annotated[str | None, option("How DATA is observed.", "SPEC", "as DATA suggests")] = None,
    variable: options.Variables = None,
    log: options.Log = None,
    missing: options.Missing = None,
    types: options.Types = None,
    rules: options.Rules = None,
    columns: options.Columns = None,
    keep: options.Keep = None,
    ranges: options.Ranges = None,
    max_gap: options.MaxGap = None,
    extrapolate: options.Extrapolate = None,
    add_rows: options.AddRows = False,
    flags: options.Flags = False,
    intervals: options.Intervals = None,
    header: options.Header = None,
    separator: options.Separator = None,
    decimal: options.Decimal = None,
    time: options.Time = None,
    time_format: options.TimeFormat = None,
    by: options.By = None,
    mask_by: options.MaskBy = None,
    condition: options.Condition = None,
    fill: options.Fill = None,
    detail: options.Detail = None,
    preset: options.Preset = None,
    size: options.ModelSize = None,
    fit: options.Fit = None,
    sample_rate: options.SampleRate = None,
    epochs: options.Epochs = None,
    minutes: options.Minutes = None,
    seed: options.TrainingSeed = None,
    generator: options.Generator = None,
    prior: options.Prior = None,
    sampler: options.Sampler = None,
    latent_dim: options.LatentDim = None,
    sigma: options.Sigma = None,
    learn_sigma: options.LearnSigma = None,
    steps: options.Steps = None,
    step_size: options.StepSize = None,
    temperature: options.Temperature = None,
    start: options.Start = None,
    particles: options.Particles = None,
    restarts: options.Restarts = None,
    latents: options.Latents = None,
    batch_size: options.BatchSize = None,
    learning_rate: options.LearningRate = None,
    prior_learning_rate: options.PriorLearningRate = None,
    device: Device = "auto",
    backend: Backend = "auto",
    compile: options.Compile = False,
    as_json: Json = False,
    config: options.Config = None,
) -> None:
    """Write DATA again, with its gaps filled."""
    from abpkit.api.filling import fill_and_report, together
    from abpkit.runtime.distributed import ALONE

    own = ("data", "out", "samples", "checkpoint", "overwrite")
    others = {name: value for name, value in keywords(context).items() if name not in own}
    distributed, quiet = _under_torchrun()
    with display.displaying(quiet) as progress, ExitStack() as stack:
        group = ALONE
        others["on_progress"] = progress
        if distributed:
            group, others["device"] = stack.enter_context(together(device, backend))
        filled = fill_and_report(data, out, samples, checkpoint, overwrite, others, group)
    if not quiet:
        _show(filled, as_json)


def infer(
    context: Context,
    checkpoint: Checkpoint,
    data: Annotated[list[Path], Argument(metavar="DATA", help="Files or a folder.")],
    obs: NewObs = None,
    samples: Annotated[
        int, option("Also write so many plausible completions, and a map of their spread.", "N")
    ] = 0,
    condition: options.Condition = None,
    start: options.Start = None,
    steps: Annotated[int | None, option("Take just so many steps of the sampler.", "N")] = None,
    temperature: options.Temperature = None,
    particles: options.Particles = None,
    restarts: options.Restarts = None,
    latents: options.Latents = None,
    out: Annotated[Path, option("The folder for results.", "DIR", "inferred")] = Path("inferred"),
    report: options.Report = None,
    seed: Seed = 0,
    device: Device = "auto",
    backend: Backend = "auto",
    as_json: Json = False,
    config: options.Config = None,
) -> None:
    """Infer the latents of new DATA, and recover what it lacks."""
    with display.displaying() as progress:
        result = abpkit.infer(**keywords(context), on_progress=progress)
    _show(result, as_json)


def _unused_name(checkpoint: Path) -> Path:
    suffix = kind_named(abpkit.info(checkpoint)["model"]).medium.suffixes[0]
    stems = itertools.chain(["samples"], (f"samples{number}" for number in itertools.count(2)))
    return next(Path(stem + suffix) for stem in stems if not any(Path().glob(f"{stem}[.-]*")))


def _conditions(checkpoint: Path, texts: list[str] | None) -> list[str] | list[list[str]] | None:
    """Each `--condition` as a label or, for a model that has none, as numbers between commas."""
    if not texts or abpkit.info(checkpoint)["labels"]:
        return texts or None
    return [text.split(",") for text in texts]


def synthesize(
    checkpoint: Checkpoint,
    corners: Annotated[
        list[str] | None,
        Argument(metavar="[A B [C D]]", help="With --interpolate: pictures or training examples."),
    ] = None,
    size: Annotated[str | None, option("The size of the picture written.", "N|WxH")] = None,
    count: Annotated[int | None, option("How many samples.", "N")] = None,
    seconds: Annotated[float | None, option("The length of a sound or a video.", "S")] = None,
    frames: Annotated[int | None, option("The length of a video.", "N")] = None,
    grid: Annotated[
        int | None, option("An N by N panel over the plane of a d=2 model.", "N")
    ] = None,
    interpolate: Annotated[
        bool, Option("--interpolate", help="Blend between the two or four names that follow.")
    ] = False,
    tileable: Annotated[
        bool, Option("--tileable", "--loop", help="Wrap around at the edges, or loop.")
    ] = False,
    given: Annotated[
        list[str] | None,
        option("Hold a table's column at a value. It may be repeated.", "NAME=VALUE"),
    ] = None,
    condition: Annotated[
        list[str] | None,
        option("A label, or numbers such as 0.5,2. Repeat it for one a sample.", "VALUE"),
    ] = None,
    plain: Annotated[
        bool, Option("--plain", help="The generator's output alone, with no detail or grain.")
    ] = False,
    seed: Seed = 0,
    out: Annotated[
        Path | None, option("A file, or a folder for a file a sample.", "PATH", "samples.*")
    ] = None,
    device: Device = "auto",
    as_json: Json = False,
    config: options.Config = None,
) -> None:
    """Make new pictures, sounds, videos or rows."""
    with display.displaying():
        if interpolate != bool(corners):
            raise abpkit.AbpError(
                "--interpolate and 2 or 4 names go together. Give both or neither."
            )
        samples = abpkit.synthesize(
            checkpoint,
            count=count,
            size=size,
            seconds=seconds,
            frames=frames,
            grid=grid,
            interpolate=corners or (),
            tileable=tileable,
            given=dict(wish.partition("=")[::2] for wish in given or ()),
            condition=_conditions(checkpoint, condition),
            plain=plain,
            seed=seed,
            out=out or _unused_name(checkpoint),
            device=device,
        )
    if as_json:
        display.show_json({"paths": samples.paths, "shape": samples.values.shape})
    else:
        display.show_paths(samples.paths)
