"""Recover and score all of some data, a part at a time, so that memory does not grow with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from PIL import Image
from torch import Tensor

from abpkit.api.dataset import Dataset
from abpkit.data.stack import Stack
from abpkit.data.store import Store
from abpkit.recovery.evaluation import Evaluation, Scorer
from abpkit.recovery.recoverer import Recoverer, Recovery
from abpkit.recovery.uncertainty import Completer, spread_of
from abpkit.runtime.progress import Progress, Reporter

PREVIEWED = 16
PREVIEW_DRAWS = 12


@dataclass(frozen=True)
class Outcome:
    """Each stack has a row for each example. first: the recovery of the first part."""

    latents: Tensor
    signals: Stack
    completions: list[Stack]
    spread: Stack
    evaluation: Evaluation
    first: Recovery


def recover_all(
    recoverer: Recoverer,
    dataset: Dataset,
    store: Store,
    report: Reporter,
    start: Tensor | None = None,
    draws: int = 0,
    evaluation: Evaluation | None = None,
) -> Outcome:
    """start: the latents that training left. evaluation: to keep if there are no originals."""
    model, observation = recoverer.model, recoverer.observation
    scorer, completer = Scorer(model, observation.sensor, store), Completer(recoverer)
    has_truth = observation.sensor.simulates and not recoverer.complete
    signals, spread, first = Stack(), Stack(), None
    latents = torch.empty(0)
    completions = [Stack() for _ in range(draws)]
    for rows in model.parts(len(store)):
        known, tell = store[rows], partial(_tell, report, rows, len(store))
        tick = partial(tell, 0.8 / (1 + draws / 10))  # About the share that inference takes.
        recovery = recoverer(known, None if start is None else start[rows], tick)
        if first is None:  # One block: a small one for each part would fragment the heap.
            first, latents = recovery, torch.empty(len(store), *recovery.latents.shape[1:])
        latents[rows] = recovery.latents
        signals.append(recovery.signals)
        if draws:
            drawn = _kept(completer(known, recovery, draws), completions)
            spread.append(spread_of(drawn, recovery.signals))
        if has_truth:
            scorer.add_originals(
                known, recovery, dataset.originals(observation, rows).to(store.device)
            )
        elif evaluation is None:
            scorer.add_fit(known, recovery)
        tell(1, 1)
    assert first
    if has_truth or evaluation is None:
        evaluation = scorer.result()
    return Outcome(latents, signals, completions, spread, evaluation, first)


def _tell(report: Reporter, rows: slice, count: int, share: float, done: float) -> None:
    finished = rows.start + share * done * (rows.stop - rows.start)
    report(Progress("inferring", finished / count))


def _kept(batches: Iterator[Tensor], stacks: list[Stack]) -> Iterator[Tensor]:
    for batch, stack in zip(batches, stacks, strict=True):
        stack.append(batch)
        yield batch


def preview(
    recoverer: Recoverer, dataset: Dataset, store: Store, outcome: Outcome, more: dict[str, Tensor]
) -> Image.Image:
    """The first few examples at each stage, and then `more`."""
    model, observation, first = recoverer.model, recoverer.observation, outcome.first
    shown, rows = slice(min(PREVIEWED, len(first.signals))), {}
    known = store[shown]
    if observation.sensor.direct:
        rows["observed"] = known.values.where(known.observed, torch.nan)
    rows["reconstructed" if recoverer.complete else "recovered"] = first.signals[shown]
    if observation.sensor.simulates:
        rows["originals"] = dataset.originals(observation, shown)
    if outcome.completions:
        rows["spread"] = outcome.spread[shown]
        for index, stack in enumerate(outcome.completions[:2], start=1):
            rows[f"completion {index}"] = stack[shown]
    elif not recoverer.complete and model.settings.tuned and model.medium.axes == 2:
        few = Recovery(first.latents[shown], first.generated[shown], first.signals[shown])
        rows["spread"] = spread_of(Completer(recoverer)(known, few, PREVIEW_DRAWS), few.signals)
    panels = {label: row.cpu() for label, row in (rows | more).items()}
    return model.medium.preview(panels, model.record.facts)
