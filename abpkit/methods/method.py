"""The `Method`: a kind's stages, and how it recovers and samples."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.learning.stage import Stage
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.plots import Plot, Shown, gaps_in_signals
from abpkit.methods.run import Run
from abpkit.methods.validating import Verdict, split_of, verdict_on
from abpkit.model.generator import in_float32
from abpkit.model.observation import Observation
from abpkit.runtime.generics import OptionsT, SchemaT
from abpkit.runtime.progress import Report, unreported
from abpkit.validation.judging import Judge
from abpkit.validation.problem import Estimate, Problem, Split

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


class Method(Generic[OptionsT, SchemaT]):
    """How one kind learns and recovers. A subclass supplies the first four methods.

    It holds what it learns as its own attributes, and has its run `keep` them.
    """

    usual_spread = 1.0  # The scale of its intervals, where too few values are withheld to say.
    needs_an_adviser = False  # Whether a stage chooses anything on withheld values.
    has_latents = True  # Whether --latent-dim and the device mean anything to it.

    def __init__(self, run: Run[OptionsT, SchemaT]) -> None:
        self.run = run
        self.model = run.model

    def problem(self, store: Store, observation: Observation) -> Problem:
        """How these measurements are judged, and beside what. It may refuse them."""
        raise NotImplementedError

    def stages(self, split: Split) -> Iterator[Stage]:
        """The stages of training. Each is run to its end before the next is asked for.

        When a run is resumed this starts again, and must redo nothing that a stage has changed.
        """
        raise NotImplementedError

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        """The function that recovers any one of the `parts`.

        trained: these are the examples that the model learned from.
        """
        raise NotImplementedError

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        """New signals, as `synthesize` asks for them."""
        raise NotImplementedError

    def training_split(self, store: Store) -> Split:
        """The split to learn from. Large data may be cut down to a sample first."""
        settings = self.run.settings
        problem = self.problem(store, self.model.observation)
        share = settings.held_back
        return split_of(
            self.run, self.problem, problem, share, settings.seed, self.needs_an_adviser
        )

    def validate(self, split: Split) -> Verdict | None:
        """Score and calibrate on the withheld values, if there are any. No weight may change."""

        def estimate(judge: Judge) -> Estimate:
            recover = self.recover(split.shown, self.run.settings.seed, trained=True)
            return recover(judge.rows, unreported)

        return verdict_on(self.run, split, estimate, self.usual_spread)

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
        """What the picture of a run shows."""
        return Preview(torch.arange(min(16, len(problem.store))))

    def plot_gaps(self, shown: Shown) -> Iterator[Plot]:
        """The plots of a report that show where the gaps are."""
        store = shown.problem.store
        if store.masks is not None:
            yield gaps_in_signals(store, self.run.medium.noun)

    def plot_results(self, shown: Shown) -> Iterator[Plot]:
        """The plots of a report that show the data before and after, with its uncertainty."""
        panels = shown.panels()
        doubt = " The spread is the standard deviation of plausible fills." * ("spread" in panels)
        yield Plot(f"Some of the data.{doubt}", self.run.medium.preview(panels, shown.schema))

    def migrate(self, tensors: dict[str, Tensor], format_version: int) -> None:
        """Bring an earlier format's tensors, and what has been read with them, up to date."""
