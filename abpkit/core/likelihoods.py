"""Likelihoods p(Y | prediction) on plain tensors, each on its fused kernel.

Throughout, `y` is [batch, channels, ...]. `observed` is None if every value is, and else a mask
that is shaped like `y`, or has one channel. A value that is not observed may be NaN.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from abpkit.core.backend import kernels_for
from abpkit.core.tensors import per_channel, per_example, value_and_gradient
from abpkit_kernels import Kernels


class Likelihood:
    """A distribution of Y about a prediction. A subclass supplies `energy`.

    Examples:
        >>> class Laplace(Likelihood):
        ...     def energy(self, prediction, y, observed=None):
        ...         errors = prediction - y.nan_to_num()
        ...         return ((errors.abs() + math.log(2)) * observed).sum(1)
        >>> y = torch.tensor([[1.0, torch.nan]])
        >>> Laplace().energy_and_gradient(torch.zeros(1, 2), y, ~y.isnan())
        (tensor([1.6931]), tensor([[-1.,  0.]]))
    """

    def energy(self, prediction: Tensor, y: Tensor, observed: Tensor | None = None) -> Tensor:
        """The energy -log p of each example's observed values, as [batch]. It is differentiable."""
        raise NotImplementedError

    def energy_and_gradient(
        self, prediction: Tensor, y: Tensor, observed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The energy and its gradient in the prediction, both detached.

        This is what a sampler calls, so the energy may lack terms that no prediction changes.
        """
        return value_and_gradient(lambda mean: self.energy(mean, y, observed), prediction)


class _KnownGradient(torch.autograd.Function):
    """Joins an energy whose gradient a kernel has already found to the graph of the prediction."""

    @staticmethod
    def forward(context: Any, prediction: Tensor, energy: Tensor, gradient: Tensor) -> Tensor:
        context.save_for_backward(gradient)
        return energy.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = context.saved_tensors
        return per_example(weights.contiguous(), gradient) * gradient, None, None


@dataclass(frozen=True)
class FusedLikelihood(Likelihood):
    """A likelihood whose `energy_and_gradient` is one pass, from which `energy` follows.

    The `kernels` are by default those of the prediction's device.
    """

    kernels: Kernels | None = field(default=None, kw_only=True, repr=False)

    def energy(self, prediction: Tensor, y: Tensor, observed: Tensor | None = None) -> Tensor:
        energy, gradient = self.energy_and_gradient(prediction, y, observed)
        attached: Tensor = _KnownGradient.apply(prediction, energy, gradient)
        constants = self.log_normaliser(_zero_where_hidden(y, observed))
        if constants is None:
            return attached
        return attached + _zero_where_hidden(constants.expand(y.shape), observed).flatten(1).sum(1)

    def log_normaliser(self, y: Tensor) -> Tensor | None:
        """The term of each value's energy that the kernel leaves out, if there is one."""
        return None

    def _kernels(self, prediction: Tensor, shape: tuple[int, ...]) -> Kernels:
        """The kernels to use. They do not broadcast, so the prediction must have this shape."""
        if prediction.shape != shape or len(shape) < 2:
            raise ValueError(
                f"{type(self).__name__}: the prediction is {list(prediction.shape)}, and y needs "
                f"{list(shape)}. Give both as [batch, channels, ...], or reshape with sensor=."
            )
        return self.kernels or kernels_for(prediction)


def _zero_where_hidden(values: Tensor, observed: Tensor | None) -> Tensor:
    return values if observed is None else values.where(observed, 0)


@dataclass(frozen=True)
class Gaussian(FusedLikelihood):
    """The paper's noise: with r = (Y - prediction) / σ, each value costs r² / 2 + log σ√(2π).

    `sigma` is a number, or a tensor with one for each channel, which may be learned. A positive
    `robustness` a gives heavier tails: r² / 2 becomes r² / (1 + √(1 + a² r²)), Charbonnier's loss.

    Examples:
        >>> Gaussian(2.0).energy(torch.tensor([[4.0]]), torch.zeros(1, 1))
        tensor([3.6121])
    """

    sigma: float | Tensor
    robustness: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.sigma, Tensor) and not 0 < self.sigma < math.inf:
            raise ValueError(f"Gaussian: sigma is {self.sigma}. Give a positive number.")

    def _sigmas(self, y: Tensor) -> Tensor:
        """The σ of each channel, as [channels]."""
        if not isinstance(self.sigma, Tensor):
            return y.new_full(y.shape[1:2], self.sigma)
        if self.sigma.numel() not in (1, y.shape[1]):
            raise ValueError(
                f"Gaussian: sigma is {list(self.sigma.shape)}, and y has {y.shape[1]} channels. "
                "Give one number, or one for each channel."
            )
        return self.sigma.flatten().expand(y.shape[1])

    def energy_and_gradient(
        self, prediction: Tensor, y: Tensor, observed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        kernel = self._kernels(prediction, y.shape).masked_residual
        return kernel(prediction.detach(), y, observed, self._sigmas(y).detach(), self.robustness)

    def energy(self, prediction: Tensor, y: Tensor, observed: Tensor | None = None) -> Tensor:
        if isinstance(self.sigma, Tensor) and self.sigma.requires_grad:
            # The kernel has no gradient in σ. Scaling the residual by σ / σ gives it to autograd.
            sigma = per_channel(self._sigmas(y), y)
            known = _zero_where_hidden(y, observed)
            prediction = known + (prediction - known) * (sigma.detach() / sigma)
        return super().energy(prediction, y, observed)

    def log_normaliser(self, y: Tensor) -> Tensor:
        area = math.sqrt(math.tau)
        if self.robustness:  # The density is then hyperbolic, and its area 2 eˣ K₁(x) / a.
            x = torch.tensor(self.robustness**-2, dtype=torch.float64)
            area = 2 * float(torch.special.scaled_modified_bessel_k1(x)) / self.robustness
        return per_channel((area * self._sigmas(y)).log(), y)


@dataclass(frozen=True)
class Bernoulli(FusedLikelihood):
    """Binary values, with P(Y = 1) = sigmoid(prediction).

    Examples:
        >>> Bernoulli().energy(torch.zeros(1, 2), torch.tensor([[0.0, 1.0]]))
        tensor([1.3863])
    """

    def energy_and_gradient(
        self, prediction: Tensor, y: Tensor, observed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        kernel = self._kernels(prediction, y.shape).bernoulli_energy
        return kernel(prediction.detach(), y, observed)


@dataclass(frozen=True)
class Categorical(FusedLikelihood):
    """Levels 0, 1, 2 and so on, with P(Y = k) = softmax(prediction)ₖ.

    The prediction is [batch, levels, channels, ...], as for torch's `cross_entropy`.

    Examples:
        >>> Categorical().energy(torch.zeros(1, 4, 1), torch.tensor([[3.0]]))
        tensor([1.3863])
    """

    def energy_and_gradient(
        self, prediction: Tensor, y: Tensor, observed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        shape = (len(y), *prediction.shape[1:2], *y.shape[1:])
        kernel = self._kernels(prediction, shape).categorical_energy
        return kernel(prediction.detach(), y, observed)


@dataclass(frozen=True)
class Poisson(FusedLikelihood):
    """Counts, whose rate is the prediction r, bent to stay positive: λ = (r + √(r² + 1)) / 2.

    If a value of 1 stands for `peak` counts, then both Y and the prediction are on that scale.

    Examples:
        >>> Poisson().energy(torch.zeros(1, 1), torch.zeros(1, 1))
        tensor([0.5000])
    """

    peak: float = field(default=1.0, kw_only=True)

    def energy_and_gradient(
        self, prediction: Tensor, y: Tensor, observed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        kernel = self._kernels(prediction, y.shape).poisson_energy
        return kernel(prediction.detach(), y, observed, self.peak)

    def log_normaliser(self, y: Tensor) -> Tensor:
        return (self.peak * y + 1).lgamma()
