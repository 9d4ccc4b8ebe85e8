"""The commands that only report: evaluate, info, plugins and doctor."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option, echo

import abpkit
from abpkit.cli import display
from abpkit.cli.options import (
    Backend,
    Checkpoint,
    Condition,
    Config,
    Device,
    Json,
    NewObs,
    Report,
    Seed,
    keywords,
    option,
)

_OPTIONS = {kind: f"--{kind}" for kind in ("obs", "prior", "generator", "sampler", "model")}


def evaluate(
    context: Context,
    checkpoint: Checkpoint,
    data: Annotated[
        list[Path] | None,
        Argument(metavar="DATA", help="Files or a folder. Default: the training data."),
    ] = None,
    obs: NewObs = None,
    condition: Condition = None,
    likelihood: Annotated[
        bool, Option("--likelihood", help="Also estimate a network's log p(Y) of DATA.")
    ] = False,
    temperatures: Annotated[
        int | None, option("More make that estimate tighter.", "N", "200 to 2000")
    ] = None,
    report: Report = None,
    seed: Seed = 0,
    device: Device = "auto",
    backend: Backend = "auto",
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Report mean absolute error and PSNR, beside a simple baseline."""
    with display.displaying() as progress:
        scores = abpkit.evaluate(**keywords(context), on_progress=progress)
    if as_json:
        display.show_json(asdict(scores))
    else:
        display.show_evaluation(scores)
        display.show_likelihood(scores)


def _summary(held: dict[str, Any]) -> str:
    shape = " x ".join(map(str, held["shape"]))
    state = "Finished" if held["finished"] else "Not finished (go on with abp train --resume)"
    others = [package for package in held["packages"] if package != "abpkit"]
    takes = ", ".join(map(str, held["labels"])) or f"{held['condition_width']} numbers"
    condition = f"Its condition: {takes}.\n" * bool(held["condition_width"])
    return (
        "The {model} model, from {examples:,} examples of {0} values, observed as {obs}.\n"
        "{latent_dim} latent factors, the {generator} generator and the {prior} prior.\n{2}"
        "{1}: {epochs:.0f} epochs in {seconds:.0f} s, with the {preset} preset and seed {seed}.\n"
        "Written by abpkit {written_by}, in format {format_version}."
    ).format(shape, state, condition, **held) + f" It needs {', '.join(others)}." * bool(others)


def info(checkpoint: Checkpoint, as_json: Json = False, config: Config = None) -> None:
    """Show what a checkpoint holds and how it was trained."""
    with display.displaying():
        held = abpkit.info(checkpoint)
    if as_json:
        display.show_json(held)
    else:
        echo(_summary(held))


def plugins(as_json: Json = False, config: Config = None) -> None:
    """List the installed observation models, priors, generators, samplers, kinds and formats."""
    with display.displaying():
        entries = abpkit.plugins()
    if as_json:
        display.show_json(entries)
    else:
        rows = [
            (_OPTIONS.get(e["kind"], "DATA"), e["name"], e["package"], e["summary"])
            for e in entries
        ]
        display.show_table(rows, ("option", "name", "package", "what it is"))


def _kernel_row(kernel: dict[str, Any]) -> tuple[str, ...]:
    verdict = {True: "yes", False: "NO", None: "not run"}[kernel["agrees"]]
    error = "" if kernel["error"] is None else f"{kernel['error']:.0e}"
    fused, plain = kernel["kernel_us"], kernel["twin_us"]
    times = ("" if time is None else f"{time:,.0f}" for time in (fused, plain))
    return kernel["name"], verdict, error, *times, f"{plain / fused:.1f}" if fused else ""


def doctor(device: Device = "auto", as_json: Json = False, config: Config = None) -> None:
    """Show the versions and the device, and check each kernel beside its twin."""
    with display.displaying():
        found = abpkit.doctor(device)
    failed = [kernel for kernel in found["kernels"] if kernel["agrees"] is False]
    if as_json:
        display.show_json(found)
        raise Exit(1 if failed else 0)
    echo(", ".join(f"{name} {version}" for name, version in found["versions"].items()))
    echo(f"Device: {found['device']}.")
    if found["missing"]:
        echo(f"For all file formats: pip install {' '.join(found['missing'])}")
    header = ("kernel", "agrees", "error", "kernel, us", "twin, us", "speed-up")
    display.show_table([_kernel_row(kernel) for kernel in found["kernels"]], header)
    if found["interpreted"]:
        echo("With no GPU, kernels run in Triton's interpreter, and only their twins are timed.")
    for kernel in failed:
        cause = kernel["failure"] or "it differs from its twin"
        echo(f"{kernel['name']} failed: {cause}. Its twin will be used. Please report this.")
    raise Exit(1 if failed else 0)
