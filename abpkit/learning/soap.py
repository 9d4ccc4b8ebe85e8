"""SOAP (Vyas et al., 2024): AdamW in the eigenbasis of each axis's gradient covariance.

For a matrix with the gradient G, let Q_L and Q_R be the eigenvectors of the running means of G Gᵀ
and Gᵀ G. Adam's moments are kept of Q_Lᵀ G Q_R, and its step N is turned back as Q_L N Q_Rᵀ. A
convolution has three axes: its outputs, its inputs, and the places of its kernel.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from abpkit.core.loop import Visit
from abpkit.learning.optimiser import Moments, ScheduledAdamW

LONGEST_TURNED = 256  # A longer axis would cost more to turn than the network does to run.
STEPS_A_LOOK = 2  # The covariances take in one gradient of so many.
COVARIANCE_DECAY = 0.95
STEPS_A_BASIS = 20
FIRST_BASIS_AT = 4  # Before it, too few gradients have been seen to span an axis.


def _sides(weight: Tensor) -> tuple[int, ...]:
    """The lengths of a weight's axes, with all of a kernel's places as one."""
    return tuple(weight.shape) if weight.ndim < 3 else (*weight.shape[:2], weight[0, 0].numel())


def _bases(moments: Moments) -> Iterator[tuple[int, Tensor]]:
    """Each axis that is turned, with its eigenvectors as columns."""
    return ((axis, moments[f"basis{axis}"]) for axis in range(3) if f"basis{axis}" in moments)


def _along(values: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """The values with one axis, as a row vector, multiplied by a matrix."""
    if axis == values.ndim - 1:
        return values @ matrix
    stacked = values.reshape(math.prod(values.shape[:axis]), len(matrix), -1)
    return (matrix.T @ stacked).view(values.shape)


def _turned(values: Tensor, moments: Moments, back: bool = False) -> Tensor:
    for axis, basis in _bases(moments):
        values = _along(values, axis, basis.T if back else basis)
    return values


class Soap(ScheduledAdamW):
    """Its bases start as the identity, so its first steps are AdamW's, as are those of a bias."""

    betas = (0.9, 0.97)

    def _first_moments(self, weight: Tensor) -> Moments:
        sides = _sides(weight)
        moments = super()._first_moments(weight.new_empty(sides))
        is_wide_enough = weight.dtype in (torch.float32, torch.float64)
        for axis, side in enumerate(sides if len(sides) > 1 and is_wide_enough else ()):
            if 1 < side <= LONGEST_TURNED:
                moments[f"covariance{axis}"] = weight.new_zeros(side, side)
                moments[f"basis{axis}"] = torch.eye(side).to(weight)
        return moments

    def update(
        self,
        weights: Sequence[Tensor],
        gradients: Sequence[Tensor],
        moments: Sequence[Moments],
        scalars: Tensor,
    ) -> None:
        turned = [
            _turned(gradient.reshape(own["exp_avg"].shape), own)
            for gradient, own in zip(gradients, moments, strict=True)
        ]
        each = zip(self._directions(turned, moments), moments, weights, strict=True)
        steps = [_turned(step, own, back=True).view(weight.shape) for step, own, weight in each]
        self._descend(weights, steps, scalars)

    def observe(self, gradients: Sequence[Tensor], visit: Visit) -> None:
        if visit.step % STEPS_A_LOOK == 0:
            for gradient, own in zip(gradients, self.moments, strict=True):
                _take_in(gradient.reshape(own["exp_avg"].shape), own)
        if visit.step % STEPS_A_BASIS == FIRST_BASIS_AT:
            for own in self.moments:
                for axis, _ in _bases(own):
                    self._renew(own, axis)

    def _renew(self, moments: Moments, axis: int) -> None:
        """Take one step of subspace iteration, and carry Adam's moments over to the new basis."""
        old = moments[f"basis{axis}"]
        covariance = moments[f"covariance{axis}"]
        # The ridge keeps the old vectors in directions that no gradient has had.
        ridge = 1e-6 * covariance.diagonal().mean() + 1e-30
        images = covariance @ old + ridge * old
        by_variance = (old * images).sum(0).argsort(descending=True, stable=True)
        new = torch.linalg.qr(images[:, by_variance] / ridge).Q
        if self.group.size > 1:  # Unlike processors would drift apart.
            new = self.group.broadcast(new.cpu()).to(old.device)
        change = old.T @ new
        moments["exp_avg"].copy_(_along(moments["exp_avg"], axis, change))
        moments["exp_avg_sq"].copy_(_along(moments["exp_avg_sq"], axis, change.square()))
        old.copy_(new)


def _take_in(gradient: Tensor, moments: Moments) -> None:
    """Move the covariance of each turned axis towards that of one more gradient."""
    for axis, _ in _bases(moments):
        rows = gradient.movedim(axis, 0).flatten(1)
        covariance = moments[f"covariance{axis}"]
        covariance.addmm_(rows, rows.T, beta=COVARIANCE_DECAY, alpha=1 - COVARIANCE_DECAY)
