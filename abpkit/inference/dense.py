"""Run a whole Langevin chain in one launch, where the model is one that the kernel knows."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from abpkit.core.samplers import Langevin, Sampler
from abpkit.data.measurements import Measurements
from abpkit.inference.noise import ExampleNoise
from abpkit.model.generator import Generator
from abpkit.model.likelihood import GaussianLikelihood
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior, overrides
from abpkit_kernels import dense


@dataclass(frozen=True)
class DenseModel:
    """A small dense generator of rows, which are observed directly through Gaussian noise."""

    generator: Generator
    likelihood: GaussianLikelihood

    @classmethod
    def of(
        cls, generator: Generator, observation: Observation, prior: Prior, sampler: Sampler
    ) -> Self | None:
        """The model, if none of these parts does anything that the kernel does not."""
        layers = generator._dense_layers()
        likelihood = observation.likelihood
        if generator.conditioning:
            return None
        if not (layers and dense.fits(layers) and len(generator.shape) == 1):
            return None
        if not isinstance(likelihood, GaussianLikelihood) or not observation.sensor.direct:
            return None
        if type(likelihood).energy_and_gradient is not GaussianLikelihood.energy_and_gradient:
            return None
        if overrides(prior, "gradient", "energy") or not _is_plain_langevin(sampler):
            return None
        return cls(generator, likelihood)

    def run(
        self, sampler: Sampler, known: Measurements, latents: Tensor, steps: int, rng: ExampleNoise
    ) -> Tensor:
        """The latents that `sampler.run` would give, to within rounding."""
        generator = self.generator
        return generator.kernels.dense_chain(
            latents,
            known.values,
            known.mask,
            [generator.frame, generator.origin, generator.centre, generator.unit],
            [layer.detach() for layer in generator._dense_layers()],
            self.likelihood.sigma,
            self.likelihood.robustness,
            sampler._variances(latents),
            *rng.next_draws(steps),
            steps,
            sampler.temperature,
            sampler.max_drift,
        )


def _is_plain_langevin(sampler: Sampler) -> bool:
    methods = ("init", "step", "run", "_move")
    return all(getattr(type(sampler), name, None) is getattr(Langevin, name) for name in methods)
