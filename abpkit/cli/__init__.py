"""The `abp` command. It parses, calls the public API and displays."""

from typing import Annotated

import typer

import abpkit
from abpkit.cli import inspecting, running

app = typer.Typer(
    help="Learn a generator from damaged data, recover that data, and make more of it.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(running.fill)
app.command()(running.train)
app.command()(running.infer)
app.command()(running.synthesize)
app.command()(inspecting.evaluate)
app.command()(inspecting.info)
app.command()(inspecting.plugins)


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
    app(prog_name="abp")
