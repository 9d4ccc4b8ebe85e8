"""A table of numbers, words and dates, with a likelihood for each column."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from numpy.random import default_rng

from abpkit.columns.features import MOST_FEATURES, Features
from abpkit.columns.likelihood import MixedLikelihood
from abpkit.columns.medium import MixedTables, has_words_to_fill
from abpkit.columns.schema import TableSchema
from abpkit.data.store import Store
from abpkit.kinds import kind_named
from abpkit.kinds.tables.example import parcels
from abpkit.kinds.tables.method import PiecewiseTable, TableOptions
from abpkit.kinds.tables.network import TableWithNetwork
from abpkit.kinds.tables.wide import WideTable
from abpkit.media.sources import is_frame
from abpkit.methods.defaults import Defaults
from abpkit.methods.kind import CHAIN_OPTIONS, NOISE_OPTIONS, Clues, Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.mixture import MixtureGenerator
from abpkit.model.observation import Observation
from abpkit.model.registry import Registry
from abpkit.network.options import FAST
from abpkit.runtime.errors import AbpError, AbpWarning

PLAIN_NUMBER_MODELS = ("vector", "linear")
FEWEST_WIDE = 24  # Features. The mixtures cope with fewer, however short the table is.
MOST_FACTORS = 32


class Tables(Kind):
    medium = MixedTables()
    holds = "tables"
    options = TableOptions
    orders = ("given",)
    fixed = CHAIN_OPTIONS
    defaults = {
        "fast": FAST
        | {"generator": "piecewise", "prior": "gaussian", "obs": "masked:nan", "latent_dim": 12}
        | {"temperature": 1.0, "learning_rate": 1e-2, "weight_decay": 0.0, "weight_prior": 100}
        | {"batch_size": 1024, "inference_steps": 20, "averaged_steps": 40}
    }
    network_defaults: ClassVar[Defaults] = {"generator": "vector", "epochs": 250, "updates": 1000}

    def method(self, run: Run) -> Method:
        if isinstance(run.model.generator, MixtureGenerator):
            return PiecewiseTable(run, run.model.generator)
        return WideTable(run) if run.options.low_rank else TableWithNetwork(run)

    def description(self, settings: Settings) -> str:
        if settings.options.low_rank:
            return "Rows followed a linear factor model, fitted by variational EM."
        if not settings.generator.startswith("piecewise"):
            return super().description(settings)
        return (
            "Rows were modelled by an ensemble of Gaussian mixtures, each fitted by EM to a "
            "Bayesian bootstrap of the rows. Each gap was filled with its posterior expectation, "
            "or its likeliest level."
        )

    def example(self, settings: Settings, discrete: bool) -> tuple[str, Any]:
        return "made-up parcels", parcels(400, default_rng(0))

    def recognises(self, clues: Clues) -> bool:
        return clues.holds == "tables" and not clues.is_readings

    def rerouted(self, model: str, clues: Clues, given: Mapping[str, Any]) -> Defaults:
        """Choose between this and the models of plain numbers, so that words are filled."""
        if model not in (self.name, *PLAIN_NUMBER_MODELS) or given.get("model") == self.name:
            return {}
        to_numbers = {"model": "vector"} if model == self.name else {}
        if option := _needs_plain_numbers(clues.observation, given):
            if has_words_to_fill(clues.source, clues.formats):
                message = f"{option}: it is for plain numbers, so gaps among words stay empty."
                warnings.warn(f"{message} Leave it out to fill them.", AbpWarning, stacklevel=1)
            return to_numbers
        has_own_parts = bool(given.keys() & {"generator", "prior", *NOISE_OPTIONS})
        is_exact = isinstance(
            Registry().generator(given.get("generator", "vector")), MixtureGenerator
        )
        if model == self.name and (is_exact or not has_own_parts):
            return {}
        is_labelled = is_frame(clues.source) or _is_table_file(clues)
        suits_columns = bool(given.keys() & {"types", "rules"}) or (
            is_labelled and model == "vector" and not has_own_parts
        )
        if not (suits_columns or has_words_to_fill(clues.source, clues.formats)):
            return to_numbers
        if model == self.name:
            return {}
        # The same network and number of factors, with a likelihood for each column.
        latent_dim = kind_named(model).defaults["fast"]["latent_dim"]
        return {
            "model": self.name,
            "generator": model,
            "latent_dim": given.get("latent_dim", latent_dim),
        }

    def observe(self, observation: Observation, schema: TableSchema) -> None:
        if not _is_plain(observation):
            raise AbpError(
                f"--obs {observation.spec}: --model table has a likelihood for each column. "
                "Use --model vector, or give a --type."
            )
        observation.likelihood = MixedLikelihood(schema.recoding.channels)

    def preferred(
        self, settings: Settings, observation: Observation, store: Store, chosen: Generator | None
    ) -> Defaults:
        n_features = len(Features.of(observation))
        n_rows = store.shard.total
        is_ours = chosen is None and settings.generator.startswith("piecewise")
        if is_ours and n_features > max(n_rows, FEWEST_WIDE):
            latent_dim = min(max(n_rows // 3, 1), MOST_FACTORS)
            return {"generator": "linear", "low_rank": True, "latent_dim": latent_dim}
        suits_mixtures = 0 < n_features <= MOST_FEATURES
        return {} if suits_mixtures or chosen is not None else self.network_defaults

    def assemble(
        self,
        generator: Generator,
        shape: tuple[int, ...],
        latent_dim: int,
        observation: Observation,
    ) -> None:
        if not isinstance(generator, MixtureGenerator):
            return super().assemble(generator, shape, latent_dim, observation)
        n_features = len(Features.of(observation))
        if not 0 < n_features <= MOST_FEATURES:
            raise AbpError(
                f"the table has {n_features:,} numbers and levels, and it takes 1 to "
                f"{MOST_FEATURES}. Leave it out."
            )
        generator.assemble(shape, latent_dim, logits=1, outputs=n_features)

    def unused(self, generator: Generator) -> tuple[str, ...]:
        """Each column's noise is learned, with any generator."""
        return (*super().unused(generator), *NOISE_OPTIONS)


def _is_plain(observation: Observation) -> bool:
    return observation.sensor.direct and isinstance(observation.likelihood, DefaultLikelihood)


def _is_table_file(clues: Clues) -> bool:
    return isinstance(clues.source, Path) and not clues.formats.holds_an_array(clues.source)


def _needs_plain_numbers(observation: Observation, given: Mapping[str, Any]) -> str | None:
    """The option that does, if any."""
    if not _is_plain(observation):
        return f"--obs {observation.spec}"
    if given.get("preset") == "paper":
        return "--preset paper"
    # A module's last layer has one output for each column of numbers.
    return None if isinstance(given.get("generator", ""), str | Generator) else "generator="
