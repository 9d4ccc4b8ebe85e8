"""Equation 1: Y = f(Z; W) + ε, with Z drawn from a prior."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from abpkit.model.conditioning import joined
from abpkit.model.generator import Generator
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.runtime.devices import Runtime


class GenerativeModel(nn.Module):
    """A generator, a prior, an observation model, and `rows` latents."""

    latents: Tensor  # [copies · examples, ...]: copy 0 of every example, then copy 1, and so on.
    curvature: Tensor  # [latent_dim]: the preconditioner. Zeros give the paper's plain step.
    conditions: Tensor | None  # [examples, width]: the known factors, with missing labels inferred.
    moves: Tensor  # How many moves a Metropolis test has accepted of late, and how many it saw.

    def __init__(
        self, generator: Generator, prior: Prior, observation: Observation, rows: int
    ) -> None:
        super().__init__()
        self.generator = generator
        self.prior = prior
        self.observation = observation
        self.runtime = Runtime()
        self.register_buffer("latents", torch.zeros(rows, *generator.latent_shape))
        self.register_buffer("curvature", torch.zeros(generator.latent_dim))
        self.register_buffer("conditions", None)
        self.register_buffer("moves", torch.zeros(2), persistent=False)

    def place(self, runtime: Runtime) -> None:
        """Move to a device, and use its kernels and precision."""
        self.to(runtime.device)
        if self.generator.mixed_precision:
            self.generator.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
            self.generator.autocast = runtime.bfloat16
        self.use(runtime)

    def use(self, runtime: Runtime) -> None:
        """Give every part the kernels of a runtime, whose device is the model's."""
        self.runtime = runtime
        self.generator.kernels = self.prior.kernels = runtime.kernels
        self.observation.place(runtime)

    def inputs(self, rows: Tensor | slice) -> Tensor:
        """The generator's input for some rows of the latents."""
        if self.conditions is None:
            return self.latents[rows]
        places = torch.arange(len(self.latents), device=self.latents.device)[rows]
        return joined(self.latents[rows], self.conditions[places % len(self.conditions)])

    def draw(self, count: int, rng: torch.Generator, grid: tuple[int, ...] | None = None) -> Tensor:
        """Latents from the prior. A field has its training size, or so many cells."""
        channels, *usual = self.generator.latent_shape
        with self.prior_on_cpu() as prior:
            latents = prior.sample((count, channels, *(grid or usual)), rng)
        return latents.detach().to(self.runtime.device)

    @contextmanager
    def prior_on_cpu(self) -> Iterator[Prior]:
        try:
            yield self.prior.cpu()
        finally:
            self.prior.to(self.runtime.device)
