"""Recover and score all of some data, a part at a time, so that memory does not grow with it."""

import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from abpkit.api.dataset import Dataset
from abpkit.api.inferred import Inferred
from abpkit.api.results import Result
from abpkit.api.trained import Model
from abpkit.core.tensors import chunks
from abpkit.data.stack import Stack
from abpkit.methods.method import Method, Preview
from abpkit.runtime.distributed import ALONE, Group
from abpkit.runtime.errors import AbpWarning
from abpkit.runtime.progress import Progress, Reporter, unreported
from abpkit.runtime.seeds import stream
from abpkit.validation.by_variable import with_gap_counts
from abpkit.validation.calibration import spread_of
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Estimate, Problem
from abpkit.validation.scoring import Scorer

PREVIEW_DRAWS = 12
COSTLY_PREVIEW_DRAWS = 4
INTERVAL_DRAWS = 40
LARGEST_PEER_FILL = 2**26  # In values, for a peer that needs all the examples at once.
FIT_BASELINE = "PCA"

log = logging.getLogger("abpkit")


@dataclass
class Recoveries:
    """Once `recover` has run, each stack has a row for each example.

    trained: these are the examples that the model learned from. draws: of completions.
    helpers: processes that each hold all the examples, and share the work on them.
    """

    method: Method
    dataset: Dataset
    problem: Problem
    seed: int
    trained: bool = False
    draws: int = 0
    helpers: Group = ALONE

    def __post_init__(self) -> None:
        count = len(self.problem.store)
        self.signals = Stack(is_read_once=True)
        self.spread = Stack(is_read_once=True)
        self.completions = [Stack() for _ in range(self.draws)]
        # One block each: a small one for each part would fragment the heap.
        self.inferred = Inferred(self.method, self.problem, self.seed)
        self.scores = torch.empty(count)
        self._fills_of_all: dict[str, Tensor] = {}
        self.peer, self.strength = self.method.run.calibration.best_peer(self.problem.peers)
        self.dataset.signals.learned = [module for _, module in self.method.run.kept]

    def recover(self, report: Reporter, validated: Evaluation | None = None) -> Evaluation:
        """Recover and score every example. `validated` scores stand unless there are originals."""
        problem = self.problem
        scorer = self._scorer()
        for rows, estimate in self._estimates(report):
            known = problem.store[rows]
            if self._winners:
                estimate = self._with_peers_fill(rows, estimate)
            if not rows.start:
                self.first = estimate
            self._keep(rows, estimate)
            if problem.has_originals:
                originals = self.dataset.originals(rows).to(problem.store.device)
                theirs = estimate.mean if self.uses_peer else self.peer.fill(known, self.strength)
                scored = problem.scored(known) if problem.scored else None
                scorer.add_originals([estimate.mean, estimate.generated, theirs], originals, scored)
            elif validated is None:
                summary = self.method.run.summary
                linear = summary.reconstruct(self.method.run.outline, problem.plain(known))
                scorer.add_measurements([estimate.generated, estimate.generated, linear], known)
            report(Progress("inferring", rows.stop / len(problem.store)))
        if (is_suspect := self.dataset.signals.is_suspect) is not None:
            self.scores[is_suspect] = self.scores.max() + 1  # The model has not seen what is odd.
        self.dataset.signals.results = self.signals
        self.dataset.signals.spread = self.spread
        if problem.has_originals:
            scores = replace(scorer.result(), baseline_used=self.uses_peer)
            if validated is None:
                return scores
            return replace(
                scores, generator_gain=validated.generator_gain, columns=validated.columns
            )
        if validated:
            return validated
        gives_f = problem.complete and not problem.observation.sensor.finds_gaps
        return replace(scorer.result(), of_the_result=gives_f, baseline_used=self.uses_peer)

    def counted(self, scores: Evaluation) -> Evaluation:
        """The scores, with how many gaps each column or variable has. One with none is left out."""
        problem = self.problem
        if not problem.metric.variables:
            return scores
        n_gaps = self.dataset.signals.n_gaps
        if n_gaps is None or problem.observation.simulates:
            store = problem.store
            parts = (store.to_fill(rows) for rows in chunks(len(store), store.size))
            own = torch.stack([gaps.transpose(0, 1).flatten(1).sum(1) for gaps in parts]).sum(0)
            n_gaps = store.shard.group.sum(own).tolist()
        return with_gap_counts(scores, problem.metric.variables, n_gaps)

    def _scorer(self) -> Scorer:
        problem = self.problem
        if problem.has_originals:
            on = (
                "hidden values"
                if problem.keeps_observed and not problem.complete
                else "whole signals"
            )
            return Scorer(problem.metric, on, self.peer.name)
        on = "observed values" if problem.keeps_observed or problem.complete else "measurements"
        return Scorer(problem.metric, on, FIT_BASELINE)

    @cached_property
    def uses_peer(self) -> bool:
        """Whether the result is the fill of a peer that won in validation."""
        calibration = self.method.run.calibration
        if not calibration.peer_won or self.peer.name != calibration.peer:
            return False
        if not self._can_use(self.peer):
            return False
        log.info(f"The result is that of {self.peer.name}, which won on the held-back values.")
        return True

    def _can_use(self, peer: Peer) -> bool:
        store = self.problem.store
        if self.problem.complete or (peer.needs_all and not self.trained):
            return False  # New examples may be too few for such a peer.
        if peer.needs_all and len(store) * store.size > LARGEST_PEER_FILL:
            message = f"DATA is too large for {peer.name}, so the result is the model's."
            warnings.warn(message, AbpWarning, stacklevel=1)
            return False
        return True

    @cached_property
    def _winners(self) -> list[tuple[Peer, float | None, list[int] | slice]]:
        """Each peer whose fill is used, with its strength and the channels that it has won."""
        if self.uses_peer:
            return [(self.peer, self.strength, slice(None))]
        calibration = self.method.run.calibration
        names = calibration.channel_peers[: self.method.run.record.shape[0]]
        winners: list[tuple[Peer, float | None, list[int] | slice]] = []
        for peer in self.problem.peers:
            channels = [channel for channel, name in enumerate(names) if name == peer.name]
            if channels and self._can_use(peer):
                winners.append((peer, calibration.peer_strengths.get(peer.name), channels))
        return winners

    def _fill_by(self, peer: Peer, strength: float | None, rows: slice) -> Tensor:
        store = self.problem.store
        if not peer.needs_all:
            return peer.fill(store[rows], strength)
        if peer.name not in self._fills_of_all:
            self._fills_of_all[peer.name] = peer.fill(store[:], strength)
        return self._fills_of_all[peer.name][rows]

    def _with_peers_fill(self, rows: slice, estimate: Estimate) -> Estimate:
        """The model's completions move with it, unless they are discrete."""
        problem = self.problem
        known = problem.store[rows]
        fill = estimate.mean.clone()
        for peer, strength, channels in self._winners:
            fill[:, channels] = self._fill_by(peer, strength, rows)[:, channels]
        if problem.beyond_peers:
            fill = estimate.mean.where(problem.beyond_peers(known).to(fill.device), fill)
        fill = problem.impose(known, problem.observation.quantise(fill))
        fill = fill.masked_fill(estimate.mean.isnan(), torch.nan)
        if problem.observation.likelihood.logits:
            return replace(estimate, mean=fill)
        shift = fill - estimate.mean

        def draws(count: int) -> Iterator[Tensor]:
            moved = (self.method.run.summary.clamp(draw + shift) for draw in estimate.draws(count))
            return (problem.impose(known, draw) for draw in moved)

        return replace(estimate, mean=fill, draws=draws)

    def _keep(self, rows: slice, estimate: Estimate) -> None:
        self.inferred.keep(rows, estimate)
        self.scores[rows] = estimate.anomaly
        self.signals.append(estimate.mean)
        spread = estimate.spread
        if self.draws:
            drawn = _appended(estimate.draws(self.draws), self.completions)
            sampled = spread_of(drawn, estimate.mean, self.problem.metric.difference)
            spread = sampled if spread is None else spread
        if (
            self.dataset.signals.wants_spread
            and estimate.spread is None
            and self.draws < INTERVAL_DRAWS
        ):
            drawn = estimate.draws(INTERVAL_DRAWS)
            spread = spread_of(drawn, estimate.mean, self.problem.metric.difference)
        if spread is not None:
            self.spread.append(spread)

    def _estimates(self, report: Reporter) -> Iterator[tuple[slice, Estimate]]:
        """The estimate of each part. Each helper makes one in turn, and all then have them all."""
        store = self.problem.store
        helpers = self.helpers
        parts = self.method.parts(self.problem)
        recover = self.method.recover(self.problem, self.seed, self.trained)
        n_draws = max(self.draws, INTERVAL_DRAWS * self.dataset.signals.wants_spread)
        share = 0.8 / (1 + self.draws / 10)  # Of a part's time, about what inference takes.

        def tell(rows: slice, done: float) -> None:
            finished = rows.start + share * done * (rows.stop - rows.start)
            report(Progress("inferring", finished / len(store)))

        for first in range(0, len(parts), helpers.size):
            turn = parts[first : first + helpers.size]
            own = None
            if helpers.rank < len(turn):
                own = recover(turn[helpers.rank], partial(tell, turn[helpers.rank]))
            shared = _exchanged(own, helpers, n_draws, store.device)
            yield from zip(turn, shared, strict=True)

    @cached_property
    def observed(self) -> Stack | None:
        """Which of the signals' values a result must keep, if it has gaps to fill."""
        if not self.problem.keeps_observed:
            return None
        parts = self.problem.store.parts()
        return Stack(known.observed if known.mask is None else known.mask for known in parts)

    def preview(self, with_samples: bool) -> Image.Image:
        run = self.method.run
        panels = self._inputs | self._rival | self._results
        if with_samples and (sample := self._plan.samples):
            panels = panels | {"samples": sample(stream(run.settings.seed, "preview")).cpu()}
        return run.medium.preview(panels, run.schema)

    def panels(self) -> dict[str, Tensor]:
        """The panels of a report, which show a few examples at each stage."""
        rival = {} if self._plan.is_costly else self._rival
        return self._inputs | rival | self._results

    @cached_property
    def _plan(self) -> Preview:
        return self.method.preview(self.problem)

    @cached_property
    def _inputs(self) -> dict[str, Tensor]:
        known = self.problem.store[self._plan.rows]
        if self._plan.inputs:
            return _on_host(self._plan.inputs(known))
        if self.problem.observation.sensor.direct:
            return _on_host({"observed": known.values.where(known.observed, torch.nan)})
        return {}

    @cached_property
    def _rival(self) -> dict[str, Tensor]:
        plan = self._plan
        return _on_host(plan.rival(self.problem.store[plan.rows])) if plan.rival else {}

    @cached_property
    def _results(self) -> dict[str, Tensor]:
        problem = self.problem
        shown = self._plan.rows
        panels = {"reconstructed" if problem.complete else "recovered": self.signals[shown]}
        if problem.observation.simulates:
            panels["originals"] = self.dataset.originals(shown)
        if self.spread:
            panels["spread"] = self.spread[shown]
            for index, stack in enumerate(self.completions[:2], start=1):
                panels[f"completion {index}"] = stack[shown]
        elif self._plan.draws_spread and not problem.complete:
            n_draws = COSTLY_PREVIEW_DRAWS if self._plan.is_costly else PREVIEW_DRAWS
            panels["spread"] = self._spread_of_the_first(len(shown), n_draws)
        return _on_host(panels)

    def _spread_of_the_first(self, count: int, n_draws: int) -> Tensor:
        estimate = self.first
        # A helper's estimate has no draws left, and a large one has far more than are shown.
        is_usable = self.helpers.size == 1 and len(estimate.mean) <= 2 * count
        if not (is_usable or self.method.model.prior.couples_examples):
            recover = self.method.recover(self.problem, self.seed, self.trained)
            estimate = recover(slice(count), unreported)
        return spread_of(estimate.draws(n_draws), estimate.mean)[:count]

    def result(
        self, model: Model, evaluation: Evaluation, paths: list[Path], page: Callable[[], str]
    ) -> Result:
        signals = self.dataset.signals
        observed = self.observed
        return Result(
            model,
            signals.names,
            self.inferred.latents.numpy(),
            evaluation,
            paths,
            partial(signals.restore, self.signals, observed),
            [partial(signals.restore, completion, observed) for completion in self.completions],
            partial(signals.restore_spread, self.spread, observed) if self.spread else None,
            scores=self.scores.numpy(),
            _page=page,
            condition=self.inferred.given_conditions(),
            _latent_draws=partial(self.inferred.draws, self.draws) if self.draws else None,
        )


def _on_host(panels: dict[str, Tensor]) -> dict[str, Tensor]:
    return {label: row.cpu() for label, row in panels.items()}


def _appended(batches: Iterator[Tensor], stacks: list[Stack]) -> Iterator[Tensor]:
    for batch, stack in zip(batches, stacks, strict=True):
        stack.append(batch)
        yield batch


def _exchanged(
    own: Estimate | None, helpers: Group, n_draws: int, device: torch.device
) -> list[Estimate]:
    """The estimates of all the helpers that have one, each with its completions already drawn."""
    if helpers.size == 1:
        return [own] if own else []
    message = None
    if own:
        tensors = {name: x.cpu() for name, x in vars(own).items() if isinstance(x, Tensor)}
        message = tensors, [draw.cpu() for draw in own.draws(n_draws)] if n_draws else []

    def received(tensors: dict[str, Tensor], drawn: list[Tensor]) -> Estimate:
        placed: dict[str, Any] = {name: tensor.to(device) for name, tensor in tensors.items()}
        return Estimate(**placed, draws=lambda count: (draw.to(device) for draw in drawn[:count]))

    return [received(*message) for message in helpers.all_gather(message) if message]
