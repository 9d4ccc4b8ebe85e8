"""The `Kind`: what one `--model` recognises, its options and its defaults."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from abpkit.data.store import Store
from abpkit.media.base import Medium, Signals
from abpkit.media.formats import Formats
from abpkit.media.sources import Source
from abpkit.methods.defaults import Defaults
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.model.mixture import MixtureGenerator
from abpkit.model.observation import Observation

FINDS_GAPS = "masked:nan"  # The `obs` of an array that has gaps, unless another sensor is named.
# What only the steps of back-propagation have a use for.
CHAIN_OPTIONS = ("start", "particles", "restarts")
GRADIENT_OPTIONS = (
    *("sampler", "steps", "step_size", "temperature", *CHAIN_OPTIONS),
    *("batch_size", "learning_rate", "prior_learning_rate"),
)
NOISE_OPTIONS = ("sigma", "learn_sigma")


@dataclass(frozen=True)
class Clues:
    """What is known of DATA before it is read.

    holds: what a format would say that it holds, such as "pictures".
    is_readings: it holds only measurements, whose signals have a shape of their own.
    is_to_be_filled: the caller wants DATA back, and has no model in mind.
    """

    source: Source | None
    formats: Formats
    observation: Observation
    holds: str = ""
    is_readings: bool = False
    is_to_be_filled: bool = False


class Kind:
    """One kind of data.

    Attributes:
        name: Its name, as `--model` spells it.
        medium: How its files are read and written.
        options: The dataclass of its own settings.
        defaults: The settings and options of each preset.
        network_defaults: Those that differ if the caller asks for a network, and it has none.
        holds: What the files hold that it is the usual choice for.
        orders: The options of `synthesize` that it takes.
        fixed: The options of `train` that it accepts, and has no use for.
        makes_fields: Its Z is a field, and not a vector.
        takes_conditions: Its generator can be given known factors.
    """

    medium: Medium
    options: ClassVar[type[Any]]
    defaults: Mapping[str, Defaults]
    network_defaults: ClassVar[Defaults] = {}
    holds: ClassVar[str | None] = None
    orders: ClassVar[tuple[str, ...]] = ()
    fixed: ClassVar[tuple[str, ...]] = ()
    makes_fields: ClassVar[bool] = False
    takes_conditions: ClassVar[bool] = False

    def __init__(self, name: str) -> None:
        self.name = name

    def method(self, run: Run) -> Method:
        """The method that suits a run's generator."""
        raise NotImplementedError

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Any]:
        """A description of the built-in example, and its data."""
        raise NotImplementedError

    def description(self, settings: Settings) -> str:
        """The model, in a sentence or two for the methods of a paper."""
        return (
            f"The generator was the network '{settings.generator}', with {settings.latent_dim} "
            f"latent factors under the prior '{settings.prior}', which were inferred by the "
            f"sampler '{settings.sampler}'."
        )

    def recognises(self, clues: Clues) -> bool:
        """Whether it is the choice for such DATA, where the caller names no model."""
        return clues.holds == self.holds

    def rerouted(self, model: str, clues: Clues, given: Mapping[str, Any]) -> Defaults:
        """Settings that name a better model than that one, given the caller's options and parts."""
        return {}

    def for_filling(self, observation: Observation, given: Collection[str]) -> Defaults:
        """Settings that suit a caller who only wants DATA back, and has given these options."""
        return {}

    def usual_obs(self, source: Source, formats: Formats) -> str | None:
        """The `obs` that finds the gaps of DATA."""
        return FINDS_GAPS

    def own_obs(self, source: Source, formats: Formats) -> str | None:
        """The `obs` of DATA that names its instrument, and can be read with no other."""
        return None

    def observe(self, observation: Observation, schema: Any) -> None:
        """Give the observation model any likelihood that only DATA could decide."""

    def decided(self, settings: Settings, signals: Signals, store: Store) -> Settings:
        """The settings, with any choice made that was left until DATA had been read."""
        return settings

    def preferred(
        self, settings: Settings, observation: Observation, store: Store, chosen: Generator | None
    ) -> Defaults:
        """Defaults that suit these measurements better, and any generator that was `chosen`."""
        return {}

    def suited(
        self, settings: Settings, generator: Generator, count: float, shape: tuple[int, ...]
    ) -> Settings:
        """The settings, fitted to a generator and to so many examples of a shape."""
        return settings

    def assemble(
        self,
        generator: Generator,
        shape: tuple[int, ...],
        latent_dim: int,
        observation: Observation,
    ) -> None:
        """Build the generator for signals of a shape."""
        likelihood = observation.likelihood
        generator.assemble(shape, latent_dim, likelihood.logits, likelihood._outputs)

    def unused(self, generator: Generator) -> tuple[str, ...]:
        """The options that change nothing with this generator."""
        if self.network_defaults and isinstance(generator, MixtureGenerator):
            return ("prior", *GRADIENT_OPTIONS, *NOISE_OPTIONS)
        return ()
