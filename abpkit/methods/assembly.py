"""Put a model together: tell each part what it will work on, and name any that refuses."""

from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.core.samplers import Sampler
from abpkit.data.measurements import Measurements
from abpkit.methods.kind import Kind
from abpkit.methods.method import Method
from abpkit.methods.run import Record, Run
from abpkit.methods.settings import Settings
from abpkit.model.component import Layout
from abpkit.model.contracts import explaining
from abpkit.model.field import FieldGenerator
from abpkit.model.functions import FunctionSensor
from abpkit.model.generator import Generator
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.model import GenerativeModel
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.runtime.errors import AbpError, blaming
from abpkit.runtime.seeds import derive_seed, stream
from abpkit.runtime.shard import Shard


@dataclass(frozen=True)
class Assembly:
    """Prepares the parts of one kind's model for signals of a shape."""

    kind: Kind
    settings: Settings
    shape: tuple[int, ...]

    def _layout(self, shape: tuple[int, ...], bounded: bool = True) -> Layout:
        medium = self.kind.medium
        return Layout(shape, self.kind.name, bounded and medium.bounded, medium.ordered)

    def prepare_sensor(self, observation: Observation) -> None:
        rng = stream(self.settings.seed, "sensor")
        with blaming(f"--obs {observation.spec}"):
            observation.sensor.prepare(self._layout(self.shape), rng)

    def measured(self, observation: Observation, acquisition: Tensor | None = None) -> list[int]:
        """The shape of one example's measurements, given one's acquisition."""
        blank = Measurements(torch.zeros(1, *self.shape), None, acquisition)
        what = f"signals of {[1, *self.shape]}"
        remedy = "Check that, and if it needs acquisition=."
        with blaming(f"--obs {observation.spec}"), explaining(what, remedy):
            return list(observation.sense(blank.values, blank).shape[1:])

    def prepare_likelihood(self, observation: Observation, measured: list[int] | None) -> None:
        layout = self._layout(tuple(measured or self.measured(observation)))
        with blaming(f"--obs {observation.spec}"):
            observation.likelihood.prepare(layout, stream(self.settings.seed, "likelihood"))
        self.set_tails(observation)

    def set_tails(self, observation: Observation) -> None:
        if isinstance(observation.likelihood, DefaultLikelihood):
            observation.likelihood.robustness = self.settings.robustness

    def prepare_prior(self, prior: Prior, latent_shape: tuple[int, ...]) -> None:
        with blaming(f"--prior {self.settings.prior}"):
            prior.prepare(self._layout(latent_shape, False), stream(self.settings.seed, "prior"))

    def method(
        self,
        record: Record,
        observation: Observation,
        prior: Prior,
        generator: Generator,
        sampler: Sampler,
    ) -> Method:
        """An untrained method. Its observation model must already be prepared."""
        if isinstance(observation.sensor, FunctionSensor):
            observation.sensor.span = record.schema.span
        settings = self.settings
        count = len(record.names)
        with torch.random.fork_rng(devices=[]):
            # `torch.manual_seed` would reseed the caller's GPUs too.
            torch.default_generator.manual_seed(derive_seed(settings.seed, "weights"))
            with blaming(f"--generator {settings.generator}"):
                self._check_latent_shape(generator)
                generator.conditioning = record.conditioning
                self.kind.assemble(generator, self.shape, settings.latent_dim, observation)
            self.prepare_prior(prior, generator.latent_shape)
            model = GenerativeModel(
                generator, prior, observation, settings.chains_an_example * count
            )
            if record.conditioning:
                model.conditions = torch.zeros(count, record.conditioning.width)
            run = Run(self.kind.medium, settings, record, model, sampler, Shard.dealt(count))
            return self.kind.method(run)

    def _check_latent_shape(self, generator: Generator) -> None:
        forms = {False: "a vector", True: "a field"}
        has = forms[isinstance(generator, FieldGenerator)]
        needs = forms[self.kind.makes_fields]
        if has != needs:
            raise AbpError(f"its Z is {has}, and --model {self.kind.name} needs {needs}.")
