"""A log: a table whose rows follow one another in time, at one station or at several."""

from collections.abc import Mapping
from typing import Any

from numpy.random import default_rng

from abpkit.columns.likelihood import MixedLikelihood
from abpkit.columns.ordering.options import FOR_LOGS, LogOptions
from abpkit.data.store import Store
from abpkit.kinds.timeseries.example import weather
from abpkit.kinds.timeseries.medium import Logs, holds_a_log
from abpkit.kinds.timeseries.method import LogMethod
from abpkit.kinds.timeseries.schema import LogSchema
from abpkit.kinds.timeseries.state import State
from abpkit.kinds.timeseries.stations import holds_stations
from abpkit.methods.defaults import USUAL, Defaults
from abpkit.methods.kind import FINDS_GAPS, GRADIENT_OPTIONS, NOISE_OPTIONS, Clues, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.observation import Observation
from abpkit.runtime.errors import AbpError

# A caller who gives one of these has a model of unordered rows in mind.
FOR_TABLES = {"generator", "prior", "preset", "latent_dim", *GRADIENT_OPTIONS, *NOISE_OPTIONS}


class TimeSeries(Kind):
    medium = Logs()
    options = LogOptions
    fixed = ("generator", "prior", "latent_dim", *GRADIENT_OPTIONS, *NOISE_OPTIONS)
    defaults = {
        "fast": USUAL
        | {"generator": "linear", "prior": "var", "obs": FINDS_GAPS, "latent_dim": 1}
        | {"batch_size": 2**16, "updates": 3, "held_back": 0.06}
    }

    def method(self, run: Run) -> Method:
        return LogMethod(run)

    def description(self, settings: Settings) -> str:
        return (
            "The series followed a vector autoregression with seasonal lags and harmonics of the "
            "clock, fitted by stochastic EM. Each gap was filled with its posterior mean, given "
            "the values both before and after it."
        )

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Any]:
        return "a made-up weather station", weather(1440, default_rng(0))

    def rerouted(self, model: str, clues: Clues, given: Mapping[str, Any]) -> Defaults:
        """`fill` takes a table for a log if it has a time, and if its rows depend on that."""
        if "model" in given:
            return {}
        if given.keys() & FOR_LOGS or (model == "grid" and holds_stations(clues)):
            return {"model": self.name}
        could_be = model == "table" and clues.is_to_be_filled and not given.keys() & FOR_TABLES
        if could_be and _only_has_gaps(clues.observation) and holds_a_log(clues):
            return {"model": self.name}
        return {}

    def observe(self, observation: Observation, schema: LogSchema) -> None:
        if not _only_has_gaps(observation):
            raise AbpError(
                f"--obs {observation.spec}: --model timeseries only fills gaps. Leave it out."
            )
        observation.likelihood = MixedLikelihood(schema.recoding.channels)

    def preferred(
        self, settings: Settings, observation: Observation, store: Store, chosen: Generator | None
    ) -> Defaults:
        return {"latent_dim": len(State.of(observation))}

    def assemble(
        self,
        generator: Generator,
        shape: tuple[int, ...],
        latent_dim: int,
        observation: Observation,
    ) -> None:
        generator.assemble(shape, latent_dim, logits=1, outputs=len(State.of(observation)))


def _only_has_gaps(observation: Observation) -> bool:
    return observation.sensor.direct and isinstance(observation.likelihood, DefaultLikelihood)
