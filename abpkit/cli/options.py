"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

Checkpoint = Annotated[
    Path, Argument(metavar="CKPT", help="A run folder, or the model.safetensors in it.")
]
NewObs = Annotated[
    str | None,
    Option(metavar="SPEC", help="How DATA is observed.", show_default="as in training"),
]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Device = Annotated[str, Option(metavar="auto|cpu|cuda[:N]", help="Where to compute.")]
Backend = Annotated[
    str, Option(metavar="auto|triton|torch", help="Triton kernels, or their PyTorch twins.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON value, and nothing else, on stdout.")]


def keywords(context: Context) -> dict[str, Any]:
    """A command's options, which are the keywords of its function."""
    return {name: value for name, value in context.params.items() if name != "as_json"}
