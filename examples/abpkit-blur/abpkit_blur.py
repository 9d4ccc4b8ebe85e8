"""An observation model and a prior, in a package of their own. See docs/plugins.md."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import AbpError, Layout, Neighbours, Prior, Sensor, hookimpl


class Blur(Sensor):
    """Pictures seen blurred and at a lower resolution: blur:4."""

    simulates = True

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        if not arguments.isdecimal() or int(arguments) < 2:
            raise AbpError("it needs a factor of 2 or more. Write blur:4.")
        self.factor = int(arguments)

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if len(layout.shape) != 3:
            raise AbpError(f"--model {layout.model} makes no pictures. Use --model object.")

    def forward(self, signals: Tensor) -> Tensor:
        size = [math.ceil(side / self.factor) for side in signals.shape[2:]]
        return functional.interpolate(signals, size, mode="bilinear", antialias=True)


class Logistic(Prior):
    """Independent logistic factors, whose tails are heavier than a Gaussian's."""

    SCALE = math.sqrt(3) / math.pi  # For a variance of 1.

    def gradient(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        return -torch.tanh(latents / (2 * self.SCALE)) / self.SCALE

    def energy(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        scaled = latents / self.SCALE
        return (functional.softplus(scaled) + functional.softplus(-scaled)).flatten(1).sum(1)

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        return self.SCALE * torch.rand(shape, generator=rng).logit(eps=1e-7)


@hookimpl
def abp_observations() -> dict[str, type[Sensor]]:
    return {"blur": Blur}


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"logistic": Logistic}
