"""The verdict in words, and the evidence for each column as a table of text."""

from abpkit.validation.evaluation import WORST_LEAD, ColumnScores, Evaluation

COLUMN_HEADINGS = ("Column", "Gaps", "Withheld", "Error", "Peer's", "90% held", "Note")


def verdict_of(scores: Evaluation) -> str:
    """One sentence that says whether the model beat the best peer."""
    peer = scores.baseline
    if scores.generator_failed:
        return "Training failed, so the result owes nothing to the generator."
    if scores.baseline_used:
        return f"The model clearly lost to {peer}, so the result is that one's."
    if scores.detail is not None:
        return (
            "A draw is one plausible completion, and errs more than a blur may. In a held-back "
            f"hole it had {scores.detail:.0%} of the true detail, and {peer} had "
            f"{scores.baseline_detail:.0%}."
        )
    interval = ""
    if scores.lead_low is not None and scores.lead_high is not None:
        ends = percent_range(scores.lead_low, scores.lead_high)
        interval = f" The 95% interval of its lead is {ends}."
        if scores.lead_low <= WORST_LEAD:
            interval = " Too few gaps could be held back."
        if scores.lead_low <= 0 <= scores.lead_high:
            return f"It is too close to tell whether the model beat {peer}.{interval}"
    if not scores.beats_baseline:
        return f"The model did not beat {peer}.{interval}"
    lead = 1 - scores.mae / scores.baseline_mae
    return f"The model beat {peer}, with {lead:.0%} less error.{interval}"


def percent_range(low: float, high: float) -> str:
    """Two shares in percent, with a decimal if whole numbers would hide a sign or the width."""
    whole_ends = round(100 * low), round(100 * high)
    decimals = 1 if 0 in whole_ends or whole_ends[0] == whole_ends[1] else 0
    return f"{low:.{decimals}%} to {high:.{decimals}%}"


def column_cells(column: ColumnScores) -> tuple[str, ...]:
    """One column's evidence, under the `COLUMN_HEADINGS`."""
    notes = []
    if not column.tested:
        notes.append("untested")
    if column.baseline_used:
        notes.append(f"filled by {column.baseline}")
    return (
        column.name,
        f"{column.gaps:,}",
        f"{column.withheld:,}",
        _in_units(column.mae, column.unit),
        _in_units(column.baseline_mae, column.unit),
        "" if column.coverage is None else f"{column.coverage:.0%}",
        ", ".join(notes),
    )


def _in_units(error: float | None, unit: str) -> str:
    if error is None:
        return ""
    figure = f"{error:,.0f}" if 100 <= error < 1e9 else f"{error:.3g}"
    return f"{figure} {unit}".strip()
