"""The `abp` command. It parses, calls the public API and displays."""

import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import abpkit
from abpkit.cli import inspecting, running, surveying
from abpkit.cli.options import examples

app = typer.Typer(
    help="Learn a generator from damaged data, recover that data, and make more of it.",
    epilog=examples("fill sst.nc", "fill survey.xlsx", "train bark.jpg --model texture"),
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Plain text suits any console.
    context_settings={"help_option_names": ["-h", "--help"]},
)
_EXAMPLES: dict[Callable[..., None], tuple[str, ...]] = {
    running.fill: (
        "sst.nc",
        "photos --obs masked:file=masks",
        "kspace.npy --obs fourier --samples 5",
    ),
    surveying.inspect: ("logger.dat", "station.txt --header 3 --save plan.toml"),
    running.train: ("--obs masked:p0.9", "photos --obs masked:alpha", "rain.wav --out rain"),
    running.infer: ("ckpt more-photos --out filled", "ckpt new-rows.csv --samples 10"),
    running.synthesize: ("ckpt --size 448", "rain --seconds 30 --out more-rain.flac"),
    inspecting.evaluate: ("ckpt", "ckpt more-photos --json"),
    inspecting.info: ("ckpt", "ckpt --json"),
    inspecting.plugins: ("", "--json"),
    inspecting.doctor: ("", "--device cuda:1 --json"),
}
for _command, _lines in _EXAMPLES.items():
    app.command(epilog=examples(*(f"{_command.__name__} {x}" for x in _lines)))(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"abpkit {abpkit.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name may have letters that the console lacks.
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="abp")
