"""The commands that write files: train, infer and synthesize."""

import itertools
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

import abpkit
from abpkit.cli import display
from abpkit.cli.options import Backend, Checkpoint, Device, Json, NewObs, Seed, keywords

if TYPE_CHECKING:
    from typer.models import OptionInfo

_SAMPLE_SUFFIXES = {"sound": ".wav", "dynamic": ".mp4", "linear": ".csv", "vector": ".csv"}


def _option(text: str, metavar: str, default: str = "", panel: str = "Options") -> "OptionInfo":
    option: OptionInfo = Option(
        help=text, metavar=metavar, show_default=default or False, rich_help_panel=panel
    )
    return option


def _recipe(text: str, metavar: str) -> "OptionInfo":
    return _option(text, metavar, panel="Overrides of the preset")


def _show(result: "abpkit.Result", as_json: bool) -> None:
    if as_json:
        display.show_json({"paths": result.paths, "evaluation": asdict(result.evaluation)})
    else:
        display.show_evaluation(result.evaluation)
        display.show_paths(result.paths)


def train(
    context: Context,
    data: Annotated[
        Path | None, Argument(help="A file or a folder.", show_default="a built-in example")
    ] = None,
    model: Annotated[
        str | None, _option("object, texture, sound, dynamic, linear or vector.", "NAME", "object")
    ] = None,
    obs: Annotated[
        str | None,
        _option("How DATA is observed, such as masked:alpha. See abp plugins.", "SPEC", "full"),
    ] = None,
    preset: Annotated[str | None, _option("The recipe.", "fast|paper", "fast")] = None,
    size: Annotated[str | None, _option("The model's picture size.", "N|WxH")] = None,
    fit: Annotated[str | None, _option("How pictures get that shape.", "crop|stretch")] = None,
    sample_rate: Annotated[int | None, _option("The rate at which to model a sound.", "HZ")] = None,
    epochs: Annotated[int | None, _option("Train for this many passes.", "N")] = None,
    minutes: Annotated[float | None, _option("Train for this long.", "M")] = None,
    seed: Annotated[int | None, _option("With --epochs, it fixes the result.", "N", "0")] = None,
    out: Annotated[Path, _option("The run folder.", "DIR", "ckpt")] = Path("ckpt"),
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in --out.")] = False,
    generator: Annotated[str | None, _recipe("The network f. See abp plugins.", "NAME")] = None,
    prior: Annotated[str | None, _recipe("The prior on Z. See abp plugins.", "SPEC")] = None,
    sampler: Annotated[
        str | None, _recipe("langevin, gradient, joint, mala or hmc.", "NAME")
    ] = None,
    latent_dim: Annotated[int | None, _recipe("The number of latent factors, d.", "N")] = None,
    sigma: Annotated[float | None, _recipe("The noise's σ, as in the paper.", "X")] = None,
    learn_sigma: Annotated[
        bool | None, Option(help="Learn σ.", rich_help_panel="Overrides of the preset")
    ] = None,
    steps: Annotated[int | None, _recipe("Langevin steps for each visit.", "N")] = None,
    step_size: Annotated[float | None, _recipe("The Langevin step, s.", "X")] = None,
    batch_size: Annotated[int | None, _recipe("Examples for each update.", "N")] = None,
    learning_rate: Annotated[float | None, _recipe("The step for the weights.", "X")] = None,
    device: Device = "auto",
    backend: Backend = "auto",
    as_json: Json = False,
) -> None:
    """Learn a generator from DATA, and recover what DATA lacks."""
    # torchrun sets these. Only its first process shows more than its own troubles.
    distributed = "TORCHELASTIC_RUN_ID" in os.environ
    quiet = distributed and os.environ.get("RANK") != "0"
    with display.displaying(quiet) as progress:
        result = abpkit.train(**keywords(context), distributed=distributed, on_progress=progress)
    if not quiet:
        _show(result, as_json)


def infer(
    context: Context,
    checkpoint: Checkpoint,
    data: Annotated[Path, Argument(help="A file or a folder.")],
    obs: NewObs = None,
    samples: Annotated[
        int, _option("Also write so many plausible completions, and a map of their spread.", "N")
    ] = 0,
    out: Annotated[Path, _option("The folder for results.", "DIR", "inferred")] = Path("inferred"),
    seed: Seed = 0,
    device: Device = "auto",
    backend: Backend = "auto",
    as_json: Json = False,
) -> None:
    """Infer the latents of new DATA, and recover what it lacks."""
    with display.displaying() as progress:
        result = abpkit.infer(**keywords(context), on_progress=progress)
    _show(result, as_json)


def _unused_name(checkpoint: Path) -> Path:
    suffix = _SAMPLE_SUFFIXES.get(abpkit.info(checkpoint)["model"], ".png")
    stems = itertools.chain(["samples"], (f"samples{number}" for number in itertools.count(2)))
    return next(Path(stem + suffix) for stem in stems if not any(Path().glob(f"{stem}[.-]*")))


def synthesize(
    checkpoint: Checkpoint,
    corners: Annotated[
        list[str] | None,
        Argument(metavar="[A B [C D]]", help="With --interpolate: pictures or training examples."),
    ] = None,
    size: Annotated[str | None, _option("The size of the picture written.", "N|WxH")] = None,
    count: Annotated[int | None, _option("How many samples.", "N")] = None,
    seconds: Annotated[float | None, _option("The length of a sound or a video.", "S")] = None,
    frames: Annotated[int | None, _option("The length of a video.", "N")] = None,
    grid: Annotated[int | None, _option("An N×N panel over the plane of a d=2 model.", "N")] = None,
    interpolate: Annotated[
        bool, Option("--interpolate", help="Blend between the two or four names that follow.")
    ] = False,
    tileable: Annotated[bool, Option("--tileable", help="Wrap around at the edges.")] = False,
    seed: Seed = 0,
    out: Annotated[
        Path | None, _option("A file, or a folder for a file a sample.", "PATH", "samples.*")
    ] = None,
    device: Device = "auto",
    as_json: Json = False,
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
            seed=seed,
            out=out or _unused_name(checkpoint),
            device=device,
        )
    if as_json:
        display.show_json({"paths": samples.paths, "shape": samples.values.shape})
    else:
        display.show_paths(samples.paths)
