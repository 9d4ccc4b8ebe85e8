"""The sentences of a report."""

from dataclasses import dataclass
from typing import Self

import abpkit
from abpkit.kinds import kind_of
from abpkit.media.markers import parsed_markers
from abpkit.methods.run import Run
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence
from abpkit.validation.scoring import HELD_BACK
from abpkit.validation.wording import COLUMN_HEADINGS, column_cells, percent_range, verdict_of

MOST_FINDINGS = 300
LONGEST_FINDING = 2000
_BASES = {
    HELD_BACK: "Some observed values were withheld from the model, and then filled. The other "
    "methods filled the same ones, each with the settings that suit those values best.",
    "hidden values": "The gaps were simulated, so each fill is compared with its original.",
    "whole signals": "The damage was simulated, so each result is compared with its original.",
}
_ONLY_A_FIT = (
    "Nothing was withheld, so these errors show only how well the model fits what it was given."
)
_OF_TRAINING = " These figures are from the training data. abp evaluate gives this data's own."


@dataclass(frozen=True)
class Scores:
    """The figures that a report shows.

    errors: by method. coverage: of 90% intervals. is_quoted: they are those of training.
    """

    evaluation: Evaluation
    errors: dict[str, float]
    coverage: float | None
    is_quoted: bool

    @classmethod
    def of(
        cls, run: Run, evaluation: Evaluation, evidence: Evidence | None, is_training: bool
    ) -> Self:
        peers = evidence.peer_errors if evidence else {}
        coverage = evidence.coverage() if evidence else None
        stored = run.record.evaluation
        is_stored = evaluation.on not in _BASES or (
            bool(stored) and evaluation == Evaluation(**stored)
        )
        is_quoted = not is_training and is_stored and stored.get("on") in _BASES
        if is_quoted:
            evaluation = Evaluation(**stored)
            peers = dict(zip(run.calibration.peers, run.calibration.peer_errors, strict=True))
            coverage = run.calibration.coverage
        errors = {"abpkit": evaluation.mae} | (peers if evaluation.on == HELD_BACK else {})
        errors[evaluation.baseline] = evaluation.baseline_mae
        return cls(evaluation, errors, coverage, is_quoted)

    @property
    def basis(self) -> str:
        return _BASES.get(self.evaluation.on, _ONLY_A_FIT) + _OF_TRAINING * self.is_quoted

    @property
    def verdict(self) -> str:
        scores = self.evaluation
        if scores.on not in _BASES:
            return _ONLY_A_FIT.replace("these errors", "the errors below")
        return verdict_of(scores) + " That is on the training data." * self.is_quoted

    @property
    def columns(self) -> list[tuple[str, ...]]:
        """The headings, and then a row of evidence for each column. Empty if there are none."""
        columns = self.evaluation.columns[:MOST_FINDINGS]
        rows = [(*column_cells(column), column.baseline or "") for column in columns]
        return [(*COLUMN_HEADINGS, "Peer"), *rows] if rows else []

    @property
    def intervals(self) -> str:
        if self.coverage is None:
            return ""
        return (
            f"90% intervals held {self.coverage:.0%} of the withheld values. "
            "No value was judged by an interval whose width it had helped to choose. But widths "
            "are chosen to make this so, and gaps unlike the withheld ones may fare worse."
        )


def findings(run: Run) -> list[tuple[str, str]]:
    settings = run.settings
    markers = ", ".join(str(x).removesuffix(".0") for x in parsed_markers(settings.missing))
    found = [
        ("Model", f"{settings.model}, with the generator {settings.generator}"),
        ("Observation", settings.obs),
        (
            "Gap markers",
            f"Those of the format, and {markers}" if markers else "Those of the format",
        ),
        *run.schema.findings(),
    ]
    return [(name[:80], text[:LONGEST_FINDING]) for name, text in found[:MOST_FINDINGS]]


def of_chains(run: Run, last: dict[str, float]) -> str:
    """What an MCMC user checks, from the chains' last statistics."""
    return (
        f"The sampler was '{run.settings.sampler}', at a temperature of "
        f"{run.options.temperature:g}. At the end, its mean step size was {last['step_size']:.3g}, "
        f"and its acceptance {last['acceptance']:.0%}, which is all where no Metropolis test is "
        f"made. Z had a mean of {last['z_mean']:.2f} and a variance of {last['z_variance']:.2f}, "
        "where N(0, I) has 0 and 1."
    )


def methods(run: Run, scores: Scores) -> str:
    """A paragraph for a paper."""
    settings = run.settings
    evaluation = scores.evaluation
    sentences = [
        f"The data were modelled with abpkit {abpkit.__version__} (seed {settings.seed}), which "
        "learns a generator from incomplete data by alternating back-propagation "
        "(Han et al., 2017).",
        kind_of(run).description(settings),
    ]
    if evaluation.baseline_used:
        sentences.append(
            f"Since {evaluation.baseline} had clearly less error on observed values that were "
            "withheld from training, its fills were used in place of the model's."
        )
    elif evaluation.on in _BASES:
        others = " and ".join(f"{x:.3g} for {name}" for name, x in list(scores.errors.items())[1:])
        where = "observed values that were withheld" if evaluation.on == HELD_BACK else ""
        sentences.append(
            f"On {where or 'simulated damage'}, the mean absolute error was {evaluation.mae:.3g}, "
            f"against {others}."
        )
        if evaluation.lead_low is not None and evaluation.lead_high is not None:
            ends = percent_range(evaluation.lead_low, evaluation.lead_high)
            sentences.append(
                f"Resampling whole gaps gave a 95% interval of {ends} "
                f"for the reduction in error from {evaluation.baseline}."
            )
        sentences += [
            f"The column {x.name} was filled by {x.baseline}, which had clearly less error there."
            for x in evaluation.columns
            if x.baseline_used
        ]
    if scores.coverage is not None:
        sentences.append(f"Nominal 90% intervals covered {scores.coverage:.0%} of withheld values.")
    return " ".join(sentences)
