"""The commands that only report: evaluate, info and plugins."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Context

import abpkit
from abpkit.cli import display
from abpkit.cli.options import Backend, Checkpoint, Device, Json, NewObs, Seed, keywords

_OPTIONS = {kind: f"--{kind}" for kind in ("obs", "prior", "generator")}


def evaluate(
    context: Context,
    checkpoint: Checkpoint,
    data: Annotated[
        Path | None, Argument(help="A file or a folder.", show_default="the training data")
    ] = None,
    obs: NewObs = None,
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


def _readable(value: object) -> object:
    if isinstance(value, list):
        return ("×" if value and isinstance(value[0], int) else ", ").join(map(str, value))
    return f"{value:.1f}" if isinstance(value, float) else value


def info(checkpoint: Checkpoint, as_json: Json = False) -> None:
    """Show what a checkpoint holds and how it was trained."""
    with display.displaying():
        facts = abpkit.info(checkpoint)
    if as_json:
        display.show_json(facts)
    else:
        display.show_table([(name, _readable(value)) for name, value in facts.items()])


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
