"""A model with all that was learned beside it: what a checkpoint holds."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.learning.schedule import TrainingState
from abpkit.media.formats import Facts
from abpkit.model.component import Layout
from abpkit.model.contracts import explaining
from abpkit.model.field import FieldGenerator
from abpkit.model.generator import Generator
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.model import GenerativeModel
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.recipes.recipe import Recipe
from abpkit.recipes.settings import Settings
from abpkit.recovery.problems import Problem, pose
from abpkit.recovery.summary import Summary
from abpkit.recovery.validation import Calibration
from abpkit.runtime.devices import Runtime
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.seeds import derive_seed, stream
from abpkit.runtime.shard import Shard
from abpkit.synthesis.sampling import FieldSynthesizer, Finishing


@dataclass
class Record:
    """What a checkpoint says about its data and its parts."""

    shape: tuple[int, ...]
    names: list[str]
    facts: Facts
    packages: dict[str, dict[str, str]]
    objects: list[str] = field(default_factory=list)  # The parts that must be given again.
    measured: list[int] | None = None  # One example's measurements, if only data tells their shape.
    fingerprint: str = ""  # Of the measurements, so that a run resumes only on the same ones.
    share_measured: float = 1.0  # Observed numbers, for each value of the signals.
    mirrored: bool = False  # Whether some augmented copies are.
    finished: bool = False
    evaluation: dict[str, Any] = field(default_factory=dict)


@dataclass(repr=False)
class Run:
    """Where several processes train, each holds the names and the latents of its own `shard`.

    moments: the optimiser's state, for resuming.
    """

    recipe: Recipe
    settings: Settings
    record: Record
    model: GenerativeModel
    shard: Shard
    state: TrainingState = field(default_factory=TrainingState)
    calibration: Calibration = field(default_factory=Calibration)
    summary: Summary = field(default_factory=Summary)
    finishing: Finishing = field(default_factory=Finishing)
    moments: dict[str, Tensor] = field(default_factory=dict)

    @property
    def modules(self) -> tuple[nn.Module, ...]:
        return self.model, self.summary, self.finishing

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for part in self.modules for name, value in part.state_dict().items()}

    def place(self, runtime: Runtime) -> None:
        self.model.place(runtime)
        self.summary.to(runtime.device)
        # The 8 bits of bfloat16 suit pictures, but would be heard in a sound and seen in a table.
        self.model.generator.autocast &= self.recipe.medium.bounded

    def keep(self, shard: Shard) -> None:
        """Let go of the examples that other processes own."""
        self.shard, self.model.latents = shard, self.model.latents[shard.keys(self.settings.copies)]
        self.record.names = [self.record.names[row] for row in shard.rows.tolist()]

    def parts(self, count: int) -> list[slice]:
        """So many examples, in pieces that can each be recovered alone."""
        apart = self.recipe.independent and not self.model.prior.couples_examples
        return chunks(count, math.prod(self.record.shape)) if apart else [slice(0, count)]

    def problem(self, store: Store, observation: Observation | None = None) -> Problem:
        observation = observation or self.model.observation
        return pose(observation, self.recipe.process, self.model.generator, store)


def prepare_sensor(
    observation: Observation, recipe: Recipe, settings: Settings, shape: tuple[int, ...]
) -> None:
    """Tell a new sensor what signals it will see."""
    layout = Layout(shape, recipe.name, recipe.medium.bounded, recipe.medium.ordered)
    with blaming(f"--obs {observation.spec}"):
        observation.sensor.prepare(layout, stream(settings.seed, "sensor"))


def measured_shape(
    observation: Observation, shape: tuple[int, ...], acquisition: Tensor | None = None
) -> tuple[int, ...]:
    """That of one example's measurements, given one's acquisition."""
    blank = Measurements(torch.zeros(1, *shape), None, acquisition)
    remedy = "Check that shape, and whether it needs acquisition=."
    with blaming(f"--obs {observation.spec}"), explaining(f"signals of {[1, *shape]}", remedy):
        return tuple(observation.sense(blank.values, blank).shape[1:])


def prepare_likelihood(
    observation: Observation, recipe: Recipe, settings: Settings, measured: tuple[int, ...]
) -> None:
    layout = Layout(measured, recipe.name, recipe.medium.bounded, recipe.medium.ordered)
    with blaming(f"--obs {observation.spec}"):
        observation.likelihood.prepare(layout, stream(settings.seed, "likelihood"))
    if isinstance(observation.likelihood, DefaultLikelihood):
        observation.likelihood.robustness = settings.robustness


def check_kind(generator: Generator, recipe: Recipe) -> None:
    is_field = isinstance(generator, FieldGenerator)
    if is_field != issubclass(recipe.synthesizer, FieldSynthesizer):
        has, needs = ("a field", "a vector") if is_field else ("a vector", "a FieldGenerator's")
        raise AbpError(f"its Z is {has}, and that of --model {recipe.name} is {needs}.")


def build_model(
    recipe: Recipe,
    settings: Settings,
    record: Record,
    observation: Observation,
    prior: Prior,
    generator: Generator,
) -> GenerativeModel:
    """A new model, whose observation model is already prepared."""
    with torch.random.fork_rng(devices=[]):
        # `torch.manual_seed` would reseed the caller's GPUs too.
        torch.default_generator.manual_seed(derive_seed(settings.seed, "weights"))
        with blaming(f"--generator {settings.generator}"):
            check_kind(generator, recipe)
            generator.assemble(record.shape, settings.latent_dim, observation.likelihood.logits)
        with blaming(f"--prior {settings.prior}"):
            layout = Layout(generator.latent_shape, recipe.name, False, recipe.medium.ordered)
            prior.prepare(layout, stream(settings.seed, "prior"))
    return GenerativeModel(generator, prior, observation, settings.copies * len(record.names))
