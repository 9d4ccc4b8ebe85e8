"""What a recipe for one `--model` says, and the defaults that all of them start from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from abpkit.data.store import Store
from abpkit.data.units import Units
from abpkit.learning.augmentation import Augmentation
from abpkit.learning.start import Fill, Guesses
from abpkit.media.arrays import Array
from abpkit.media.base import Medium, Signals, Source
from abpkit.media.formats import Facts
from abpkit.model.observation import Observation
from abpkit.model.posterior import Penalty
from abpkit.recipes.settings import Settings
from abpkit.recovery.evaluation import Evaluation
from abpkit.recovery.problems import Decoding, Inpainting, Problem, Reconstruction
from abpkit.recovery.processes import Process
from abpkit.recovery.recoverer import Recoverer, Tick
from abpkit.recovery.summary import Summary
from abpkit.synthesis.sampling import Synthesizer

if TYPE_CHECKING:
    from abpkit.recipes.run import Run

Defaults = dict[str, Any]

FAST: Defaults = {
    "sampler": "joint",
    "sigma": 0.3,
    "robustness": 3.0,
    "step_size": 1.0,
    "temperature": 0.3,
    "smoothing": 0.15,
    "learning_rate": 4e-3,
    "weight_decay": 0.1,
    "batch_size": 32,
    "inference_steps": 60,
    "averaged_steps": 10,
    "held_back": 0.04,
}
FAST_FIELD: Defaults = FAST | {
    "prior": "patches",
    "robustness": 0.0,
    "step_size": 0.7,
    "learning_rate": 2e-3,
    "batch_size": 1,
    "copies": 8,
    "minutes": 1,
}
PAPER: Defaults = {
    "prior": "gaussian",
    "sampler": "langevin",
    "sigma": 0.3,
    "steps": 30,
    "step_size": 0.3,
    "learning_rate": 1e-4,
    "weight_decay": 1e-4,
    "batch_size": 64,
    "epochs": 600,
    "inference_steps": 300,
    "averaged_steps": 0,
}
PAPER_SHORT: Defaults = PAPER | {"steps": 10, "step_size": 0.1}


@dataclass(frozen=True)
class Order:
    """What `synthesize` was asked for. latents: given ones. interpolate: those of the corners."""

    count: int | None = None
    size: tuple[int, int] | None = None
    seconds: float | None = None
    frames: int | None = None
    grid: int | None = None
    tileable: bool = False
    latents: Tensor | None = None
    interpolate: Tensor | None = None
    one_file: bool = False
    given: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Made:
    """values: the samples, channels last. files: what each file written holds."""

    values: Array
    files: Iterable[Tensor]
    table: Any = None


class Recipe:
    """The parts for one kind of data. Its methods are asked once, as a run is put together.

    defaults: for each preset. options: those that only some models take.
    synthesizer: its class also says whether Z is a vector or a field.
    independent: the examples can be recovered a part at a time.
    sharpening: with the default likelihood, modes are sought with so much less σ.
    previewed: how many samples a preview shows. shown: how many examples.
    fixed: options that it has no use for. least_between_checks: steps, for early stopping.
    """

    name: ClassVar[str]
    medium: ClassVar[Medium]
    process: ClassVar[Process]
    defaults: ClassVar[dict[str, Defaults]]
    options: ClassVar[tuple[str, ...]] = ()
    synthesizer: ClassVar[type[Synthesizer]] = Synthesizer
    independent = False
    sharpening = 1.0
    previewed = shown = 16
    fixed: ClassVar[tuple[str, ...]] = ()
    least_between_checks = 40
    previews_spread = False

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Source]:
        """A description of the built-in example, and its data."""
        raise NotImplementedError

    def suited(self, settings: Settings, count: float, shape: tuple[int, ...]) -> Settings:
        """The settings, fitted to so many examples of a shape."""
        return settings

    def preferred(self, settings: Settings, observation: Observation, store: Store) -> Defaults:
        """Defaults that suit these measurements better, unless the caller chose a generator."""
        return {}

    def observe(self, observation: Observation, facts: Facts) -> None:
        """Give the observation model any likelihood that only DATA could decide."""

    def summary(self, shape: tuple[int, ...], latent_dim: int) -> Summary:
        return Summary()

    def pose(self, run: "Run", observation: Observation, store: Store) -> Problem:
        direct = Reconstruction if store.masks is None else Inpainting
        kind = direct if observation.sensor.direct else Decoding
        return kind(observation, self.process, run.model.generator, store)

    def units(self, run: "Run", problem: Problem, guesses: Guesses) -> Units:
        """Those of the signals, as far as the measurements tell."""
        raise NotImplementedError

    def first_guess(self, run: "Run", problem: Problem) -> Fill:
        """The best way to tell the signals before there is a generator."""
        return problem.simple_fill

    def augmentation(self, run: "Run") -> Augmentation:
        return Augmentation()

    def penalty(self, run: "Run") -> Penalty | None:
        return None

    def detail_sigma(self, problem: Problem) -> Tensor | None:
        """Each channel's, if what f misses is nothing but the likelihood's noise."""
        return None

    def equip(self, run: "Run", signals: Signals) -> None:
        """Hand DATA whatever was learned that takes results back to its own size."""

    def fit_full_size(
        self, run: "Run", signals: Signals, recoverer: Recoverer, tick: Tick
    ) -> Evaluation | None:
        """Learn that from DATA's observed values, and score it there."""
        return None

    def fit_finishing(self, run: "Run", store: Store, generated: Tensor) -> None:
        """Learn what to add to a sample, from direct observations and the first ones' f(Z)."""

    def emit(self, run: "Run", outputs: Tensor, rng: torch.Generator) -> Tensor:
        """The sample for some f(Z)."""
        observation = run.model.observation
        return observation.quantise(observation.likelihood.mean(outputs))

    def samples(
        self, run: "Run", synthesizer: Synthesizer, order: Order, rng: torch.Generator
    ) -> Made:
        raise NotImplementedError
