"""Recover and score all of some data, a part at a time, so that memory does not grow with it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from abpkit.api.dataset import Dataset
from abpkit.api.results import Result
from abpkit.api.trained import Model
from abpkit.data.stack import Stack
from abpkit.recipes.presets import preset_of
from abpkit.recipes.run import Run
from abpkit.recovery.evaluation import Evaluation, Scorer
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Recovery
from abpkit.recovery.validation import spread_of
from abpkit.runtime.distributed import ALONE, Group
from abpkit.runtime.progress import Progress, Reporter

PREVIEW_DRAWS = 12
RUINED = 1.5


@dataclass
class Recoveries:
    """Once `recover` has run, each stack has a row for each example. draws: of completions.

    helpers: processes that each hold all the examples, and share the work on them.
    """

    run: Run
    dataset: Dataset
    problem: Problem
    seed: int
    draws: int = 0
    helpers: Group = ALONE

    def __post_init__(self) -> None:
        self.preset, count = preset_of(self.run), len(self.problem.store)
        self.recoverer = self.preset.recoverer(self.problem, self.seed)
        self.completer = self.preset.completer(self.recoverer.inference)
        self.signals, self.spread = Stack(), Stack()
        self.run.recipe.equip(self.run, self.dataset.signals)
        self.completions = [Stack() for _ in range(self.draws)]
        # One block each: a small one for each part would fragment the heap.
        self.latents = torch.empty(count, *self.run.model.latents.shape[1:])
        self.scores = torch.empty(count)

    def recover(
        self, report: Reporter, trained: Tensor | None = None, validated: Evaluation | None = None
    ) -> Evaluation:
        """trained: the latents that training left. validated: to keep if there are no originals."""
        problem, store = self.problem, self.problem.store
        scorer = Scorer(problem, self.run.summary)
        for rows, recovery in self._recoveries(report, trained):
            known = store[rows]
            self.first: Recovery = self.first if rows.start else recovery
            self.latents[rows] = recovery.latents
            self.scores[rows] = self.recoverer.anomaly_scores(known, recovery.latents)
            self.signals.append(recovery.signals)
            spread = recovery.spread
            if self.draws:
                drawn = _kept(self.completer(known, recovery, self.draws), self.completions)
                sampled = spread_of(drawn, recovery.signals, problem.difference)
                spread = sampled if spread is None else spread
            if spread is not None:
                self.spread.append(spread)
            if problem.has_originals:
                scorer.add_originals(known, recovery, self.dataset.originals(rows).to(store.device))
            elif validated is None:
                scorer.add_fit(known, recovery)
            _tell(report, rows, len(store), 1, 1)
        self.dataset.signals.results, self.dataset.signals.spread = self.signals, self.spread
        if validated is None:
            return scorer.result()
        gain = validated.generator_gain
        return replace(scorer.result(), generator_gain=gain) if problem.has_originals else validated

    def has_failed(self) -> bool:
        """Whether f(Z) fits the first examples far worse than the mean signal does."""
        problem, generated = self.problem, self.first.generated
        known, mean = (
            problem.store[: len(generated)],
            self.run.summary.mean_signal(problem.generator),
        )
        misfits = [
            problem.difference(problem.observation.sense(x, known), known.values).div(
                problem.measured_unit
            )
            for x in (generated, mean.expand_as(generated))
        ]
        own, flat = problem.store.shard.group.sum(
            torch.stack([x[known.observed].abs().sum() for x in misfits])
        )
        return bool(own > RUINED * flat)

    def _recoveries(
        self, report: Reporter, trained: Tensor | None
    ) -> Iterator[tuple[slice, Recovery]]:
        store, parts, helpers = self.problem.store, self.preset.parts(self.problem), self.helpers
        recover = self.recoverer.in_parts(store, parts, trained)
        share = 0.8 / (1 + self.draws / 10)  # Of a part's time, about what inference takes.
        for first in range(0, len(parts), helpers.size):
            turn, own = parts[first : first + helpers.size], None
            if helpers.rank < len(turn):
                tick = partial(_tell, report, turn[helpers.rank], len(store), share)
                own = recover(first + helpers.rank, tick)
            found = helpers.all_gather(own and own.to("cpu")) if helpers.size > 1 else [own]
            yield from zip(turn, (x.to(store.device) for x in found if x), strict=True)

    @cached_property
    def observed(self) -> Stack | None:
        return self.problem.kept()

    def preview(self, more: dict[str, Tensor]) -> Image.Image:
        """The first few examples at each stage, and then `more`."""
        problem, recipe = self.problem, self.run.recipe
        shown = problem.shown(min(recipe.shown, len(self.first.signals)))
        known = problem.store[shown]
        rows = problem.as_signals(known)
        rows["reconstructed" if problem.complete else "recovered"] = self.signals[shown]
        if problem.observation.simulates:
            rows["originals"] = self.dataset.originals(shown)
        if self.spread:
            rows["spread"] = self.spread[shown]
            for index, stack in enumerate(self.completions[:2], start=1):
                rows[f"completion {index}"] = stack[shown]
        elif not problem.complete and recipe.previews_spread and self.preset.shows_spread:
            first = self.first[shown]
            rows["spread"] = spread_of(self.completer(known, first, PREVIEW_DRAWS), first.signals)
        panels = {label: row.cpu() for label, row in (rows | more).items()}
        return recipe.medium.preview(panels, self.run.record.facts)

    def result(self, model: Model, evaluation: Evaluation, paths: list[Path]) -> Result:
        signals, observed = self.dataset.signals, self.observed
        return Result(
            model,
            signals.names,
            self.latents.numpy(),
            evaluation,
            paths,
            self.scores.numpy(),
            partial(signals.restore, self.signals, observed),
            [partial(signals.restore, completion, observed) for completion in self.completions],
            partial(signals.restore_spread, self.spread, observed) if self.spread else None,
        )


def _tell(report: Reporter, rows: slice, count: int, share: float, done: float) -> None:
    finished = rows.start + share * done * (rows.stop - rows.start)
    report(Progress("inferring", finished / count))


def _kept(batches: Iterator[Tensor], stacks: list[Stack]) -> Iterator[Tensor]:
    for batch, stack in zip(batches, stacks, strict=True):
        stack.append(batch)
        yield batch
