"""The `Method`: a kind's stages, and how it recovers and samples."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.data.units import Units
from abpkit.learning.algorithm import Trainer
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import Budget, Rounds, Schedule
from abpkit.learning.start import Guesses
from abpkit.media.base import Enlarger
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.plots import Plot, Shown, gaps_in_signals
from abpkit.methods.run import Run
from abpkit.model.generator import Generator, in_float32
from abpkit.model.observation import Observation
from abpkit.model.summary import fit_pca
from abpkit.runtime.devices import Runtime
from abpkit.runtime.errors import blaming
from abpkit.runtime.progress import Report, unreported
from abpkit.runtime.seeds import derive_seed, stream
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence
from abpkit.validation.judging import Judge
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.verdict import validate

Module = TypeVar("Module", bound=nn.Module)
Rows = slice | Tensor
Recover = Callable[[Rows, Report], Estimate]


@dataclass(frozen=True)
class Preview:
    """What a run's picture shows.

    rows: which examples. inputs: the labelled panels that come before their recovery.
    rival: a peer's panel. draws_spread: whether to draw completions for a panel of spread.
    is_costly: those two take seconds, so there are few draws, and a report leaves out the rival.
    samples: makes new signals.
    """

    rows: Tensor
    inputs: Callable[[Measurements], dict[str, Tensor]] | None = None
    rival: Callable[[Measurements], dict[str, Tensor]] | None = None
    draws_spread: bool = False
    is_costly: bool = False
    samples: Callable[[torch.Generator], Tensor] | None = None


class Method:
    """A subclass supplies `problem`, `stages`, `recover` and `sample`.

    It holds what it learns as its own attributes, and has the checkpoint `keep` them.
    """

    usual_spread = 1.0  # The scale of its intervals, where too few values are withheld to say.
    enlarger: Enlarger | None = None  # Takes results back to their inputs' own size.
    evidence: Evidence | None = None  # What `validate` saw.

    def __init__(self, run: Run) -> None:
        self.run = run
        self.model = run.model
        self.kept: list[tuple[str, nn.Module]] = [("", run.model), ("", run.summary)]

    def problem(self, store: Store, observation: Observation) -> Problem:
        """How these measurements are judged, and beside what. It may refuse them."""
        raise NotImplementedError

    def stages(self, split: Split) -> Iterator[Trainer]:
        """Each is run to its end before the next is asked for.

        When a run is resumed this starts again, and must redo nothing that a stage has changed.
        """
        raise NotImplementedError

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        """The function that recovers any one of the `parts`.

        trained: these are the examples that the model learned from.
        """
        raise NotImplementedError

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        raise NotImplementedError

    def split(self, problem: Problem, share: float, seed: int) -> Split:
        """Withhold about a share of the observed values, to judge the model by."""
        store = problem.store
        withheld = problem.withhold(store, share, stream(seed, "held back")) if share else None
        withheld = withheld and withheld.if_telling(store)
        if withheld is None:
            return Split(problem, store)
        if self.model.prior.couples_examples or any(peer.needs_all for peer in problem.peers):
            withheld = withheld.with_neighbours(store.shard.total)
        withheld = withheld.within(store.shard)
        shown = self.problem(withheld.remaining(store), problem.observation)
        known = shown.store[withheld.rows]
        return Split(
            shown, store, Judge(shown.metric, withheld.rows, known, withheld.values(store))
        )

    def training_split(self, store: Store) -> Split:
        """The split to learn from. Large data may be cut down to a sample first."""
        settings = self.run.settings
        problem = self.problem(store, self.model.observation)
        return self.split(problem, settings.held_back, settings.seed)

    def validate(self, split: Split) -> Evaluation | None:
        """Score and calibrate on the withheld values, if there are any."""
        calibration = self.run.calibration
        calibration.peer_won = False
        calibration.spread = self.usual_spread
        if split.judge is None:
            return None
        if split.judge.has_enough:
            calibration.spread = 1.0
        estimate = self.estimate_withheld(split.shown, split.judge)
        scores, self.evidence = validate(
            split.judge, estimate, split.shown.peers, calibration, split.shown.scales
        )
        return scores

    def estimate_withheld(self, shown: Problem, judge: Judge) -> Estimate:
        recover = self.recover(shown, self.run.settings.seed, trained=True)
        return recover(judge.rows, unreported)

    def parts(self, problem: Problem) -> list[slice]:
        """The examples, in pieces that are each recovered at once."""
        return [slice(0, len(problem.store))]

    def decode(self, latents: Tensor) -> Tensor:
        """The signals that some Z stand for, within the data's range."""
        observation = self.model.observation
        outputs = in_float32(self.model.generator)(latents)
        return observation.quantise(self.run.summary.clamp(observation.likelihood.mean(outputs)))

    def has_failed(self, problem: Problem, first: Estimate) -> bool:
        """Whether training was ruined, by the recovery of the first examples."""
        return False

    def preview(self, problem: Problem) -> Preview:
        return Preview(torch.arange(min(16, len(problem.store))))

    def plot_gaps(self, shown: Shown) -> Iterator[Plot]:
        """For a report: where the gaps are."""
        store = shown.problem.store
        if store.masks is not None:
            yield gaps_in_signals(store, self.run.medium.noun)

    def plot_results(self, shown: Shown) -> Iterator[Plot]:
        """For a report: before and after, with uncertainty."""
        panels = shown.panels()
        doubt = " The spread is the standard deviation of plausible fills." * ("spread" in panels)
        yield Plot(f"Some of the data.{doubt}", self.run.medium.preview(panels, shown.facts))

    def migrate(self, tensors: dict[str, Tensor], format_version: int) -> None:
        """Bring an earlier format's tensors, and what has been read with them, up to date."""

    # What follows is for subclasses to use.

    def keep(self, prefix: str, module: Module) -> Module:
        """Have the checkpoint hold a module's tensors, with this before their names."""
        self.kept.append((prefix, module))
        return module

    def schedule(
        self, name: str, budget: Budget, share: float = 1.0, rounds: Rounds | None = None
    ) -> Schedule:
        """That of the next stage. share: of what is left of `--minutes`, if that was given."""
        run = self.run
        state = run.course.reach(name)
        if run.settings.shares_minutes:
            minutes = run.course.minutes_for(name, run.settings.minutes, share)
            budget = replace(budget, minutes=minutes)
        seed = run.settings.seed if name == MAIN else derive_seed(run.settings.seed, name)
        return Schedule(name, budget, state, seed, run.shard.group, rounds or Rounds())

    @property
    def outline(self) -> Generator:
        """The generator that has the signals' shape and units."""
        return self.model.generator

    def summarise(self, problem: Problem, guesses: Guesses, units: Units) -> None:
        """Set the signals' units, the first size of the noise, and the principal components."""
        run = self.run
        store = problem.store
        observation = self.model.observation
        self.outline.set_units(units.centre, units.unit)
        run.summary.bounds = units.bounds
        observation.start_noise(run.settings.sigma, self.outline.unit)
        if observation.sensor.direct:
            with blaming(f"--obs {run.settings.obs}"):
                observation.likelihood.estimate(store[:: math.ceil(len(store) / 32)])
            run.shard.group.broadcast_state(observation.likelihood)
        run.summary.pca_mean, run.summary.pca_basis = self.components(guesses.sample, "pca")

    def components(self, signals: Tensor, label: str) -> tuple[Tensor, Tensor]:
        """The mean and the principal components. Of several processes, the root gives them."""
        found = fit_pca(self.outline, signals, stream(self.run.settings.seed, label))
        mean, basis = self.run.shard.group.broadcast(found)
        return mean.to(signals.device), basis.to(signals.device)

    # What follows is for the API.

    def tensors(self) -> dict[str, Tensor]:
        return {
            name: tensor
            for prefix, module in self.kept
            for name, tensor in module.state_dict(prefix=prefix).items()
        }

    def place(self, runtime: Runtime) -> None:
        self.model.place(runtime)
        for _, module in self.kept:
            module.to(runtime.device)
        # The 8 bits of bfloat16 suit pictures, but would be heard in a sound and seen in a table.
        self.model.generator.autocast &= self.run.medium.bounded
