"""The posterior p(Z | Y, W): the energy that inference descends and learning lowers."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from abpkit.core.likelihoods import Gaussian, Likelihood
from abpkit.core.priors import Normal, Prior

PAPERS_NOISE = Gaussian(0.3)
PAPERS_PRIOR = Normal()


@dataclass(frozen=True)
class Point:
    """Some latents, with what one forward and one backward pass say about them. All is detached.

    Attributes:
        z: The latents, [batch, ...].
        output: f(Z; W).
        prediction: What the sensor would measure of the output.
        data_energy: -log p(Y | Z) up to a constant, [batch].
        data_gradient: The gradient of that energy in Z.
        prior_gradient: The gradient of log p(Z). None stands for -Z.

    Examples:
        >>> posterior = Posterior(lambda z: z, torch.zeros(1, 1), likelihood=Gaussian(1.0))
        >>> posterior.at(torch.tensor([[3.0]])).gradient
        tensor([[6.]])
    """

    z: Tensor
    output: Tensor
    prediction: Tensor
    data_energy: Tensor
    data_gradient: Tensor
    prior_gradient: Tensor | None

    @property
    def gradient(self) -> Tensor:
        """The gradient in Z of the whole energy, -log p(Y, Z; W)."""
        pull = -self.z if self.prior_gradient is None else self.prior_gradient
        return self.data_gradient - pull


class Posterior:
    """The joint density of some examples and their latents, as a function of Z (equation 3):

        -log p(Y, Z; W) = -log p(Y | sensor(f(Z; W))) - log p(Z).

    Args:
        generator: Any differentiable function f from [batch, ...] latents to signals.
        y: The measurements, [batch, channels, ...]. A complex one counts as its two parts.
        observed: True where a value is observed. It broadcasts over `y`, whose other values may
            be NaN. By default, every value that is not NaN is observed.
        likelihood: The noise of `y` about the prediction.
        prior: The distribution of Z.
        sensor: Any differentiable function from signals to their noiseless measurements.
        condition: Known factors, one row for each example. f is then called as f(Z, condition).

    Examples:
        >>> y = torch.tensor([[1.0, torch.nan]])
        >>> posterior = Posterior(lambda z: z.expand(-1, 2), y, likelihood=Gaussian(1.0))
        >>> posterior.energy(torch.zeros(1, 1))
        tensor([2.3379])
    """

    def __init__(
        self,
        generator: Callable[..., Tensor],
        y: Tensor,
        *,
        observed: Tensor | bool | None = None,
        likelihood: Likelihood = PAPERS_NOISE,
        prior: Prior = PAPERS_PRIOR,
        sensor: Callable[[Tensor], Tensor] | None = None,
        condition: Any = None,
    ) -> None:
        _require("generator", generator, Callable, "a function or a module")
        _require("y", y, Tensor, "a tensor")
        _require("likelihood", likelihood, Likelihood, "a core.Likelihood")
        _require("prior", prior, Prior, "a core.Prior")
        self.generator = generator
        self.y = _as_real(y)
        self.observed = _mask_of(y, observed)
        self.likelihood = likelihood
        self.prior = prior
        self.sensor = sensor
        self.condition = condition

    def energy(self, z: Tensor) -> Tensor:
        """The energy -log p(Y, Z; W) of each example, as [batch]. It has gradients in Z and W."""
        _, prediction = self.predict(z)
        return self.likelihood.energy(prediction, self.y, self.observed) + self.prior.energy(z)

    def predict(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The output f(Z; W), and its noiseless measurements."""
        output = self.generator(z) if self.condition is None else self.generator(z, self.condition)
        return output, _as_real(output if self.sensor is None else self.sensor(output))

    @torch.no_grad()
    def at(self, z: Tensor, learning: Sequence[Tensor] = ()) -> Point:
        """Inferential back-propagation: one pass through f and back, to Z alone.

        The same pass can serve for learning back-propagation. It adds the gradient of the data's
        energy, summed over the batch, to the `.grad` of each weight in `learning`.
        """
        z = z.detach()
        with torch.enable_grad():
            leaf = z.detach().requires_grad_()
            output, prediction = self.predict(leaf)
        energy, residual = self.likelihood.energy_and_gradient(
            prediction.detach(), self.y, self.observed
        )
        # Naming the inputs stops autograd from computing any other gradient.
        prediction.backward(residual, inputs=[leaf, *learning])
        if leaf.grad is None:
            raise ValueError("generator: its output has no gradient in Z. Take out any detach.")
        prior_gradient = self.prior.gradient(z)
        return Point(z, output.detach(), prediction.detach(), energy, leaf.grad, prior_gradient)

    @torch.no_grad()
    def energy_at(self, point: Point) -> Tensor:
        """The energy of each example at a point, up to a constant. It takes no pass through f."""
        return point.data_energy + self.prior.energy(point.z)

    def repeated(self, times: int) -> Self:
        """The posterior of so many copies of the batch, one after another, for as many chains."""
        many = copy.copy(self)
        many.y = torch.cat([self.y] * times)
        if self.observed is not None:
            many.observed = torch.cat([self.observed] * times)
        if isinstance(self.condition, Tensor):
            many.condition = torch.cat([self.condition] * times)
        elif self.condition is not None:
            many.generator = _a_copy_at_a_time(self.generator, times)
        if self.sensor is not None:
            many.sensor = _a_copy_at_a_time(self.sensor, times)
        return many


def _a_copy_at_a_time(function: Callable[..., Tensor], times: int) -> Callable[..., Tensor]:
    """The function for a repeated batch. It may hold something of its own for each example."""
    return lambda batch, *rest: torch.cat([function(part, *rest) for part in batch.chunk(times)])


def _require(name: str, value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name}: it is of type {type(value).__name__}. Give {wanted}.")


def _as_real(values: Tensor) -> Tensor:
    if values.is_complex():
        return torch.view_as_real(values.resolve_conj())
    return values if values.is_floating_point() else values.float()


def _mask_of(y: Tensor, observed: Tensor | bool | None) -> Tensor | None:
    """The mask as the kernels take it: like the real `y`, with one channel, or None for all."""
    if observed is True:
        return None
    mask = ~y.isnan() if observed is None else torch.as_tensor(observed, device=y.device).bool()
    has_one_channel = mask.shape == (len(y), 1, *y.shape[2:])
    if mask.shape != y.shape and not has_one_channel:
        try:
            mask = mask.expand(y.shape)
        except RuntimeError as error:
            raise ValueError(
                f"observed: it is {list(mask.shape)}, and y is {list(y.shape)}. "
                "Give a mask that broadcasts over y."
            ) from error
    return mask[..., None].expand(*mask.shape, 2) if y.is_complex() else mask
