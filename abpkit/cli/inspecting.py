"""The commands that only report: evaluate, info and plugins."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, echo

import abpkit
from abpkit.cli import display
from abpkit.cli.options import Backend, Checkpoint, Device, Json, NewObs, Report, Seed, keywords

_OPTIONS = {kind: f"--{kind}" for kind in ("obs", "prior", "generator")}


def evaluate(
    context: Context,
    checkpoint: Checkpoint,
    data: Annotated[
        list[Path] | None,
        Argument(metavar="DATA", help="Files or a folder. Default: the training data."),
    ] = None,
    obs: NewObs = None,
    report: Report = None,
    seed: Seed = 0,
    device: Device = "auto",
    backend: Backend = "auto",
    as_json: Json = False,
) -> None:
    """Report mean absolute error and PSNR, beside a simple baseline."""
    with display.displaying() as progress:
        scores = abpkit.evaluate(**keywords(context), on_progress=progress)
    if as_json:
        display.show_json(asdict(scores))
    else:
        display.show_evaluation(scores)


def _summary(facts: dict[str, Any]) -> str:
    shape = " x ".join(map(str, facts["shape"]))
    state = "Finished" if facts["finished"] else "Not finished (go on with abp train --resume)"
    others = [package for package in facts["packages"] if package != "abpkit"]
    return (
        "The {model} model, from {examples:,} examples of {0} values, observed as {obs}.\n"
        "{latent_dim} latent factors, the {generator} generator and the {prior} prior.\n"
        "{1}: {epochs:.0f} epochs in {seconds:.0f} s, with the {preset} preset and seed {seed}.\n"
        "Written by abpkit {written_by}, in format {format_version}."
    ).format(shape, state, **facts) + f" It needs {', '.join(others)}." * bool(others)


def info(checkpoint: Checkpoint, as_json: Json = False) -> None:
    """Show what a checkpoint holds and how it was trained."""
    with display.displaying():
        facts = abpkit.info(checkpoint)
    if as_json:
        display.show_json(facts)
    else:
        echo(_summary(facts))


def plugins(as_json: Json = False) -> None:
    """List the installed observation models, priors, generators and file formats."""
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
