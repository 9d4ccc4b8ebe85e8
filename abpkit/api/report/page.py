"""Put a report together, and write it."""

import base64
import io
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import abpkit
from abpkit.api.recovering import Recoveries
from abpkit.api.report import wording
from abpkit.api.report.call import Call
from abpkit.api.report.figures import chains_plot, evidence_plot
from abpkit.media import charts
from abpkit.methods.plots import Plot, Shown
from abpkit.methods.run import Run
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.files import check_writable, replacing
from abpkit.runtime.notes import Notes
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence

LARGEST_SIDE = 1400
LARGEST_PNG = 600_000  # In bytes. A picture that would take more becomes a JPEG.
MOST_NOTES = 200
LONGEST_NOTE = 4000
_MARK = b'<meta name="generator" content="abpkit '


@dataclass(frozen=True)
class Figure:
    caption: str
    address: str

    @classmethod
    def of(cls, plot: Plot) -> "Figure":
        picture = plot.picture.convert("RGB")
        picture.thumbnail((LARGEST_SIDE, 2 * LARGEST_SIDE))
        for kind in ("png", "jpeg"):
            file = io.BytesIO()
            picture.save(file, kind)
            if file.tell() <= LARGEST_PNG:
                break
        encoded = base64.b64encode(file.getvalue()).decode()
        return cls(plot.caption, f"data:image/{kind};base64,{encoded}")


@dataclass(frozen=True)
class Page:
    """The report of one command.

    evidence: of this DATA's withheld values. Without it, the page quotes that of training.
    history: the statistics of any chains, as they went on.
    """

    call: Call
    run: Run
    evaluation: Evaluation
    notes: Notes
    recoveries: Recoveries | None = None
    evidence: Evidence | None = None
    history: Sequence[dict[str, float]] = ()

    def html(self) -> str:
        import jinja2

        template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        scores = wording.Scores.of(self.run, self.evaluation, self.evidence, self.call.is_training)
        gaps, results, evidence, chains = self._figures(scores)
        return environment.from_string(template).render(
            version=abpkit.__version__,
            seed=self.call.options.get("seed", self.run.settings.seed),
            title=self.call.title,
            verdict=scores.verdict,
            warnings=_shortened(self.notes.warnings),
            gaps=gaps,
            results=results,
            basis=scores.basis,
            errors=scores.errors,
            columns=scores.columns,
            intervals=scores.intervals,
            likelihood=self.evaluation.log_likelihood,
            gap=self.evaluation.log_likelihood_gap,
            evidence=evidence,
            chains=chains,
            of_chains=wording.of_chains(self.run, self.history[-1]) if self.history else "",
            findings=wording.findings(self.run),
            notes=_shortened(self.notes.lines),
            command=self.call.spelled(),
            methods=wording.methods(self.run, scores),
        )

    def _figures(self, scores: wording.Scores) -> list[list[Figure]]:
        gaps: Iterable[Plot] = ()
        results: Iterable[Plot] = ()
        with charts.styled():
            if recoveries := self.recoveries:
                shown = Shown(
                    recoveries.problem,
                    recoveries.signals,
                    self.run.schema,
                    recoveries.panels,
                    recoveries.dataset.signals.at_own_size,
                )
                gaps = recoveries.method.plot_gaps(shown)
                results = recoveries.method.plot_results(shown)
            evidence = [evidence_plot(self.evidence, scores.errors)] if self.evidence else []
            chains = [chains_plot(self.history)] if len(self.history) > 2 else []
            return [list(map(Figure.of, plots)) for plots in (gaps, results, evidence, chains)]

    def write(self, path: Path) -> None:
        with replacing(path) as draft:
            draft.write_text(self.html(), "utf-8", errors="replace")

    def try_to_write(self, path: Path) -> bool:
        """Write the page, or else warn. No fault in a report may cost the fill that it is of."""
        try:
            self.write(path)
        except Exception as error:
            cause = str(error).partition(". ")[0].rstrip(".") or type(error).__name__
            message = f"--report {path}: it was not written ({cause}). The result is unaffected."
            warnings.warn(message, AbpWarning, stacklevel=1)
            return False
        return True


def _shortened(lines: list[str]) -> list[str]:
    more = [f"… and {len(lines) - MOST_NOTES:,} more."] * (len(lines) > MOST_NOTES)
    return [line[:LONGEST_NOTE] for line in lines[:MOST_NOTES]] + more


def checked_path(report: str | os.PathLike[str] | None) -> Path | None:
    """Refuse before any work a page that could not be written. It may replace only a report."""
    if report is None:
        return None
    path = Path(report)
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise AbpError(f"--report {path}: a report is a web page. Give a name that ends in .html.")
    if path.exists():
        with path.open("rb") as file:
            if _MARK not in file.read(500):
                raise AbpError(
                    f"--report {path}: it exists, and is no report. Choose another name."
                )
    try:
        check_writable(path.parent)
    except AbpError as error:
        raise AbpError(str(error).replace("--out", "--report")) from error
    return path
