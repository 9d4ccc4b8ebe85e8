"""The data's side of a reconstruction from linear measurements."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.core.tensors import per_example
from abpkit.data.measurements import Measurements
from abpkit.runtime.seeds import stream

POWER_STEPS = 8
MENDING_STEPS = 12


@dataclass(frozen=True)
class DataFit:
    """½ Σ weights · (sense(x) - Y)², for pictures x of about unit variance.

    noise: about how large that of Y is, in the units of x. lowest: the least value of x.
    visible: 0 at the pixels that the sensor cannot see at all, and 1 elsewhere.
    """

    sense: Callable[[Tensor, Measurements], Tensor]
    known: Measurements
    weights: Tensor
    shape: tuple[int, ...]
    noise: float
    lowest: float
    visible: Tensor

    def allowed(self, pictures: Tensor) -> Tensor:
        return pictures.clamp(min=self.lowest).mul_(self.visible)

    def measure(self, pictures: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The measurements of some pictures, and the sensor's adjoint."""
        with torch.enable_grad():
            measured = self.sense(leaf := pictures.detach().requires_grad_(), self.known)
        return measured.detach(), lambda values: torch.autograd.grad(measured, leaf, values)[0]

    def nearest(
        self, around: Tensor, stiffness: float, iterations: int, start: Tensor | None = None
    ) -> Tensor:
        """The proximal step: the least of the data's energy plus stiffness · ‖x - around‖² / 2.

        This is conjugate gradients for least squares (CGLS), whose last step needs no adjoint.
        """
        pictures = around if start is None else start
        measured, adjoint = self.measure(pictures)
        residual = self.known.values - measured
        direction = torch.zeros_like(around)
        last_norm = around.new_ones(len(around))
        for _ in range(iterations):
            descent = adjoint(self.weights * residual).add_(around - pictures, alpha=stiffness)
            norm = _sums(descent.square())
            direction = descent + per_example(norm / last_norm, descent) * direction
            last_norm = norm + 1e-30
            measured, adjoint = self.measure(direction)
            curvature = _sums(self.weights * measured.square()) + stiffness * _sums(
                direction.square()
            )
            length = norm / (curvature + 1e-30)
            pictures = pictures.addcmul(per_example(length, descent), direction)
            residual = residual - per_example(length, residual) * measured
        return pictures

    def greatest_curvature(self, like: Tensor) -> float:
        """The Lipschitz constant of its gradient, by power iteration and with a margin."""
        vector = torch.rand(like.shape, generator=stream(0, "power iteration")).to(like.device)
        for _ in range(POWER_STEPS):
            measured, adjoint = self.measure(vector)
            image = adjoint(self.weights * measured)
            norms = image.flatten(1).norm(dim=1).clamp(min=1e-30)
            vector = image / per_example(norms, image)
        return 1.25 * float(norms.max())

    def within_bounds(self, pictures: Tensor) -> Tensor:
        """Cutting off what is negative adds to every ray. Projected gradient steps mend that."""
        curvature = self.greatest_curvature(pictures)
        pictures = self.allowed(pictures)
        for _ in range(MENDING_STEPS):
            measured, adjoint = self.measure(pictures)
            slope = adjoint(self.weights * (measured - self.known.values))
            pictures = self.allowed(pictures - slope / curvature)
        return pictures

    def unseen(self, deviations: Tensor, stiffness: float) -> Tensor:
        """What the measurements leave of some deviations."""
        nothing = replace(self.known, values=torch.zeros_like(self.known.values))
        return replace(self, known=nothing).nearest(deviations, stiffness, 12)

    def plain(self) -> Tensor:
        """Least squares, stopped early: zero-filling for MRI, and about back-projection for CT."""
        return self.nearest(self.known.values.new_zeros(len(self.known), *self.shape), 1.0, 10)


def _sums(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)
