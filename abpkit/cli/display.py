"""Show progress, notes and errors on stderr, and results on stdout."""

import json
import logging
import re
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich import progress as bars
from rich.console import Console
from rich.table import Table

from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Progress, Reporter, silent
from abpkit.validation.evaluation import ColumnScores
from abpkit.validation.wording import COLUMN_HEADINGS, column_cells, verdict_of

if TYPE_CHECKING:
    from abpkit import Evaluation

PLAIN_LINE_SECONDS = 10
LISTED_COLUMNS = 40
_NO_MEMORY = "out of memory|can't allocate memory|not enough memory"  # As PyTorch words it.


def _console(stderr: bool = False) -> Console:
    # Without markup, a file called [bold] is shown as it is.
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


class Display(logging.Handler):
    """A progress bar on a terminal, and plain lines anywhere else."""

    def __init__(self) -> None:
        super().__init__()
        self.console = _console(stderr=True)
        self.bars = bars.Progress(
            bars.TextColumn("{task.description}"),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TextColumn("{task.fields[detail]}"),
            console=self.console,
        )
        self.stages: dict[str, tuple[bars.TaskID, float, float]] = {}
        self.last_line = time.monotonic()

    def say(self, message: object, style: str = "") -> None:
        self.console.print(str(message), style=style, soft_wrap=True)

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def __call__(self, report: Progress) -> None:
        now = time.monotonic()
        label = f"{report.stage} ({report.part})" if report.part else report.stage
        if label not in self.stages:
            task = self.bars.add_task(label, total=1, detail="")
            self.stages[label] = task, now, report.done
        task, began, first = self.stages[label]
        details = []
        if report.energy is not None:
            details += [f"epoch {report.epoch:.0f}", f"energy {report.energy:.4f}"]
        if first < report.done < 1:
            left = (now - began) * (1 - report.done) / (report.done - first)
            details.append(f"{timedelta(seconds=round(left))} left")
        if self.console.is_terminal:
            self.bars.start()
            self.bars.update(task, completed=report.done, detail=", ".join(details))
        elif now - self.last_line > PLAIN_LINE_SECONDS or report.done == 1:
            self.say(", ".join([f"{label} {report.done:.0%}", *details]))
            self.last_line = now


@contextmanager
def displaying(quiet: bool = False) -> Iterator[Reporter]:
    """Run a job, and turn a user's mistake into a short message and an exit code."""
    display = Display()
    log = logging.getLogger("abpkit")
    log.addHandler(display)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: display.say(f"Warning: {text}", "yellow")
            yield silent if quiet else display
    except (AbpError, OSError) as error:
        display.say(f"Error: {error}", "red")
        raise typer.Exit(1) from error
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search(_NO_MEMORY, str(error)):
            raise
        display.say("Error: out of memory. Lower --size, --batch-size or --count.", "red")
        raise typer.Exit(1) from error
    except KeyboardInterrupt as interruption:
        display.say(" ".join(["Stopped.", *filter(None, interruption.args)]))
        raise typer.Exit(130) from interruption
    finally:
        log.removeHandler(display)
        if display.bars.live.is_started:
            display.bars.stop()


def show_json(value: object) -> None:
    typer.echo(json.dumps(value, indent=2, default=str))


def show_table(rows: Sequence[Sequence[object]], header: Sequence[str] = ()) -> None:
    table = Table(*header, box=None, show_header=bool(header), pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    _console().print(table)


def show_evaluation(scores: "Evaluation") -> None:
    _show_columns(scores.columns)
    if not scores.of_the_result:
        return
    rows = [("abpkit", scores.mae, scores.psnr)]
    is_mixed = any(column.baseline_used for column in scores.columns)
    is_blended = scores.generator_mae != scores.mae
    if is_blended:
        rows.append(("f(Z) alone", scores.generator_mae, scores.generator_psnr))
    rows.append((scores.baseline, scores.baseline_mae, scores.baseline_psnr))
    show_table(
        [
            (name, f"{mae:.4f}" if mae >= 0.001 else f"{mae:.3g}", f"{psnr:.2f} dB")
            for name, mae, psnr in rows
        ],
        (f"On the {scores.on}", "mean abs. error", "PSNR"),
    )
    if scores.on in ("observed values", "measurements"):
        return
    typer.echo(verdict_of(scores))
    if scores.generator_failed or scores.baseline_used or is_mixed:
        return
    if is_blended and (added := scores.generator_gain) is not None:
        effect = f"took {added:.0%} off the error" if added >= 0.005 else "added nothing"
        typer.echo(f"Beside the same recovery without it, f(Z) {effect}.")


def _show_columns(columns: Sequence[ColumnScores]) -> None:
    if not columns:
        return
    show_table([column_cells(column) for column in columns[:LISTED_COLUMNS]], COLUMN_HEADINGS)
    if len(columns) > LISTED_COLUMNS:
        typer.echo(f"--json and --report have all {len(columns):,} columns.")
    if not all(column.tested for column in columns):
        typer.echo("In an untested column, too few values could be withheld in gaps like its own.")
    typer.echo()


def show_likelihood(scores: "Evaluation") -> None:
    if scores.log_likelihood is not None:
        typer.echo(
            f"The mean log-likelihood is {scores.log_likelihood:.2f} nats. On simulated data, "
            f"that estimate is at most {scores.log_likelihood_gap:.2f} too low."
        )


def show_paths(paths: Sequence[Path]) -> None:
    listed = ", ".join(map(str, paths))
    typer.echo(
        f"Wrote {listed}" if len(paths) < 5 else f"Wrote {len(paths):,} files, from {paths[0]}"
    )
