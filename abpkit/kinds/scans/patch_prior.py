"""A mixture of Gaussians over patches, as the prior of a picture (Zoran and Weiss's EPLL, 2011).

There is a mixture for each channel, and the first channel chooses the component for them all.
Pictures here have about unit variance. Any `noise` is a variance that broadcasts over
[components, side²].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.mixture.inference import classify, noise_gains, noisy_costs, noisy_roots
from abpkit.core.mixture.model import GaussianMixture, by_component
from abpkit.kinds.scans.patch_grid import PatchGrids
from abpkit.model.mixture import Mixtures
from abpkit.model.observation import Observation
from abpkit.signals.kriging.covariance import roughness

USUAL_PATCH_COMPONENTS = 80
PATCHES_A_COMPONENT = 400
CONTRASTS = 4


def patch_side(observation: Observation) -> int:
    return 7 if observation.sensor.direct else 6


def blurred(pictures: Tensor, length: float) -> Tensor:
    return roughness(pictures, length, -2)(pictures) / length**4


@dataclass(frozen=True)
class ChannelBasis:
    """An orthonormal mix of the channels, after which the first has most of the picture."""

    forward: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]

    @classmethod
    def of(cls, pictures: Tensor, is_complex: bool) -> Self:
        if is_complex:  # Turn each pixel back by the smooth part of its phase.
            cosine, sine = functional.normalize(blurred(pictures, 2.0) + 1e-9, dim=1).chunk(2, 1)
            turn = torch.cat([sine, -sine], 1)
            return cls(
                lambda x: cosine * x + turn * x.flip(1), lambda x: cosine * x - turn * x.flip(1)
            )
        n_channels = pictures.shape[1]
        steps = torch.arange(n_channels, device=pictures.device)
        cosines = functional.normalize(
            (torch.outer(steps, steps + 0.5) * math.pi / n_channels).cos()
        )
        return cls(
            lambda x: torch.einsum("ab,nb...->na...", cosines, x),
            lambda x: torch.einsum("ba,nb...->na...", cosines, x),
        )


def first_mixtures(patches: Tensor, most_components: int) -> list[GaussianMixture]:
    """The first mixtures of [channels, count, side²] patches, by their contrast and direction."""
    first = patches[0]
    n_components = min(max(len(first) // PATCHES_A_COMPONENT, CONTRASTS), most_components)
    n_contrasts = min(CONTRASTS, n_components)
    n_directions = n_components // n_contrasts
    squares = first.unflatten(1, [math.isqrt(first.shape[1])] * 2)
    down, across = (slope.flatten(1) for slope in torch.gradient(squares, dim=(1, 2)))
    angle = torch.atan2(2 * (down * across).sum(1), (across.square() - down.square()).sum(1))
    direction = (angle / (2 * math.pi) + 0.5).clamp(0, 0.999)
    contrast = (_ranks(first.var(1)).square() * n_contrasts).long()
    # Flat patches have no direction, so they are sorted by brightness.
    is_flat = contrast == 0
    direction[is_flat] = _ranks(first[is_flat].mean(1))
    labels = contrast * n_directions + (direction * n_directions).long()
    return mixtures_of(patches, labels, n_contrasts * n_directions)


def mixtures_of(patches: Tensor, labels: Tensor, n_components: int) -> list[GaussianMixture]:
    return [GaussianMixture.of_clusters(channel, labels, n_components) for channel in patches]


def _ranks(values: Tensor) -> Tensor:
    """The rank of each value, on [0, 1)."""
    return values.argsort(stable=True).argsort() / max(len(values), 1)


class WienerFilter:
    """The posterior mean of pictures under noise: the weighted mean of their patches' own.

        x̂ = y - (y - μₖ) (Σₖ + N)⁻¹ N,    for a patch y of component k.

    edge_power: a patch's weight is this power of 1 + the degrees of freedom that the filter leaves.
    """

    def __init__(
        self, mixtures: Mixtures, pictures: Tensor, noise: Tensor | float, edge_power: float = 0.0
    ) -> None:
        self.mixtures = mixtures
        self.pictures = pictures
        self.grids = PatchGrids(pictures, math.isqrt(mixtures.means.shape[2]))
        self.gains = torch.stack([noise_gains(mixture, noise) for mixture in mixtures])
        freedom = (1 - self.gains.diagonal(dim1=2, dim2=3)).sum((0, 2))
        self.weights = (1 + freedom) ** edge_power
        self.removed = self.grids.blank()

    def add_grid(self, turn: int, classifying_noise: Tensor | float) -> Tensor:
        """Filter the patches of one grid, and return their components."""
        patches = self.grids.cut(self.pictures, turn)
        labels = classify(self.mixtures[0], patches[0], classifying_noise)
        deviations = patches - self.mixtures.means[:, labels]
        pairs = zip(deviations, self.gains, strict=True)
        noise = torch.stack([by_component(channel, labels, gain) for channel, gain in pairs])
        self.grids.add(self.removed, noise, self.weights[labels], turn)
        return labels

    def result(self) -> Tensor:
        return self.pictures - self.grids.pictures(self.removed.mean())


def patch_energy(mixtures: Mixtures, pictures: Tensor, noise: float) -> Tensor:
    """The energy -log p of each picture's patches, for each value and up to a constant."""
    patches = PatchGrids(pictures, math.isqrt(mixtures.means.shape[2])).cut(pictures, 0)[0]
    costs = noisy_costs(mixtures[0], patches, noise).amin(1)
    return costs.view(len(pictures), -1).mean(1) / (2 * patches.shape[1])


def draw_deviations(
    mixtures: Mixtures,
    pictures: Tensor,
    classifying_noise: Tensor | float,
    noise: Tensor | None,
    turn: int,
    rng: torch.Generator,
) -> Tensor:
    """How else the pictures might be, by their components: a priori, or a posteriori under noise.

    The second is by Matheron's rule: a draw from the prior, less its estimate from noisy values.
    """
    grids = PatchGrids(pictures, math.isqrt(mixtures.means.shape[2]))
    patches = grids.cut(pictures, turn)
    labels = classify(mixtures[0], patches[0], classifying_noise)
    deviations = []
    for mixture in mixtures:
        white = torch.randn(patches.shape[1:], generator=rng).to(labels.device)
        drawn = by_component(white, labels, noisy_roots(mixture, 0.0).mT.float())
        if noise is not None:
            white = torch.randn(patches.shape[1:], generator=rng).to(labels.device)
            added = white * noise.expand_as(mixture.means).sqrt()[labels]
            drawn = by_component(drawn + added, labels, noise_gains(mixture, noise)) - added
        deviations.append(drawn)
    average = grids.blank()
    grids.add(average, torch.stack(deviations), patches.new_ones(len(labels)), turn)
    # The patches' draws are independent, so this keeps their variance.
    return grids.pictures(average.total / average.weight.sqrt())
