"""Alternate between the patches' posterior means and the measurements.

While it learns, each round is also a step of EM for the mixture: Algorithm 1 at the local level.
Pictures here have about unit variance.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.recovery.interpolation.covariance import roughness
from abpkit.recovery.interpolation.gaps import push_pull
from abpkit.recovery.local.fitting import DataFit
from abpkit.recovery.local.mixture import PatchMixture
from abpkit.recovery.local.patches import STRIDE, PatchGrid
from abpkit.recovery.recoverer import Tick

ROUNDS, MOMENTUM = 32, 0.8
FIRST_NOISE, LAST_NOISE = 0.35, 0.04  # That which the patches are filtered for.
STIFFNESS = 0.1  # Patches overlap, so each one's prior counts for only so much.
CLASSIFYING_NOISE = 0.15  # As a share. With all of it, faint edges would be taken for flat.
LEARNING_RATE, EM_STEPS = 0.3, 24
SIDES = {"reconstruct": 6, "denoise": 7}
IMPUTATIONS = 9

Variance = Callable[[Tensor], Tensor]


def _blurred(pictures: Tensor, length: float) -> Tensor:
    return roughness(pictures, length, -2)(pictures) / length**4


@dataclass(frozen=True)
class Frame:
    """An orthonormal mix of the channels, after which the first has most of the picture."""

    forward: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]

    @classmethod
    def of(cls, pictures: Tensor, is_complex: bool) -> "Frame":
        if is_complex:  # Turn each pixel back by the smooth part of its phase.
            cosine, sine = functional.normalize(_blurred(pictures, 2.0) + 1e-9, dim=1).chunk(2, 1)
            turn = torch.cat([sine, -sine], 1)
            return cls(
                lambda x: cosine * x + turn * x.flip(1), lambda x: cosine * x - turn * x.flip(1)
            )
        steps = torch.arange(channels := pictures.shape[1], device=pictures.device)
        basis = functional.normalize((torch.outer(steps, steps + 0.5) * math.pi / channels).cos())
        return cls(
            lambda x: torch.einsum("ab,nb...->na...", basis, x),
            lambda x: torch.einsum("ba,nb...->na...", basis, x),
        )


@dataclass(frozen=True)
class LocalLevel:
    mixture: PatchMixture
    is_complex: bool

    def _start(self, pictures: Tensor, side: int) -> None:
        patches = PatchGrid(pictures.shape, side, 0).cut(pictures)
        self.mixture.fit(patches, torch.ones(pictures.shape[1]))

    def _filter(
        self,
        pictures: Tensor,
        noise: Tensor | float,
        classify: Callable[[PatchGrid, Tensor], Tensor],
        turns: Iterable[int],
        boldness: float,
    ) -> Tensor:
        """The weighted mean of the patches' posterior means, over some grids.

        boldness: the power of its degrees of freedom by which a patch is weighted.
        """
        mixture, shares = self.mixture, self.mixture.noise_shares(noise)
        freedom = (1 - shares.diagonal(dim1=2, dim2=3)).sum((1, 2))
        weights, sums, cover = (
            (1 + freedom) ** boldness,
            torch.zeros_like(pictures),
            torch.zeros_like(pictures[:, :1]),
        )
        shares = shares * weights[:, None, None, None]
        for turn in turns:
            grid = PatchGrid(pictures.shape, mixture.side, turn)
            classes = classify(grid, patches := grid.cut(pictures))
            sums += grid.add_up(
                mixture.transform(patches - mixture.means[classes], classes, shares)
            )
            cover += grid.cover(weights[classes])
        return pictures - sums / cover

    def reconstruct(self, data: DataFit, learns_from: float = 1.0, tick: Tick = bool) -> Tensor:
        """From indirect measurements, while the noise that the patches allow for falls.

        learns_from: the share of the rounds after which the mixture learns. At 0 it starts afresh.
        """
        pictures = before = data.allowed(data.plain())
        frame, last = Frame.of(pictures, self.is_complex), max(LAST_NOISE, 0.4 * data.noise)
        first = max(FIRST_NOISE, 2 * last)
        if not learns_from:
            self._start(frame.forward(pictures), SIDES["reconstruct"])
        for turn in range(ROUNDS):
            variance = (first * (last / first) ** (turn / (ROUNDS - 1))) ** 2
            ahead, before = frame.forward(pictures.lerp(before, -MOMENTUM)), pictures
            grid = PatchGrid(ahead.shape, self.mixture.side, turn)
            classes = self.mixture.classify(grid.cut(ahead), CLASSIFYING_NOISE**2 * variance)
            if turn >= learns_from * ROUNDS:
                self.mixture.learn(grid.cut(frame.forward(pictures)), classes, LEARNING_RATE)
            clean = frame.back(
                self._filter(ahead, variance, lambda *_, own=classes: own, [turn], 0.7)
            )
            pictures = data.nearest(data.allowed(clean), STIFFNESS / variance, 2)
            tick((turn + 1) / ROUNDS)
        return pictures

    def _noise(self, variance: Variance, frame: Frame) -> Tensor:
        """For each component, at its mean."""
        return variance(frame.back(self.mixture.means)).mean(1, keepdim=True)

    def _completed(
        self, known: Measurements, guess: Tensor, variance: Variance, rng: torch.Generator
    ) -> Tensor:
        """Gaps get a guess with noise like the data's, so that all patches are alike."""
        if known.mask is None:
            return known.values
        white = torch.randn(guess.shape, generator=rng).to(guess.device)
        return known.values.where(known.mask, guess + white * variance(guess).sqrt())

    def _first_guess(self, known: Measurements) -> Tensor:
        if known.mask is None:
            return known.values
        return _blurred(push_pull(known.values, known.mask), 0.5)

    def learn_from_noisy(
        self, known: Measurements, variance: Variance, rng: torch.Generator
    ) -> None:
        """Stochastic EM on the noisy patches, whose covariances then lose the noise's."""
        mixture, frame = self.mixture, Frame.of(known.values, False)
        pictures = frame.forward(self._completed(known, self._first_guess(known), variance, rng))
        self._start(pictures, SIDES["denoise"])
        for step in range(EM_STEPS):
            mixture.remove(noise := self._noise(variance, frame))
            patches = PatchGrid(pictures.shape, mixture.side, step).cut(pictures)
            rate = 1.0 if 3 * step < 2 * EM_STEPS else LEARNING_RATE
            mixture.learn(patches, mixture.classify(patches, noise, rng), rate)
        mixture.remove(self._noise(variance, frame))

    def denoise(self, known: Measurements, variance: Variance, rng: torch.Generator) -> Tensor:
        mixture, frame, guess = (
            self.mixture,
            Frame.of(known.values, False),
            self._first_guess(known),
        )
        noise, everywhere = self._noise(variance, frame), range(STRIDE**2)

        def filtered(guess: Tensor, turns: Iterable[int]) -> Tensor:
            pictures = frame.forward(self._completed(known, guess, variance, rng))
            return frame.back(
                self._filter(pictures, noise, lambda _, x: mixture.classify(x, noise), turns, 0)
            )

        if known.mask is None:
            return filtered(guess, everywhere)
        total = torch.zeros_like(guess)
        for turn in range(-2, IMPUTATIONS):
            guess = filtered(guess, [2 * turn, 2 * turn + 1])
            total += guess * (turn >= 0)
        return total / IMPUTATIONS

    def deviations(
        self, pictures: Tensor, variance: Variance | None, turn: int, rng: torch.Generator
    ) -> Tensor:
        """How else the pictures might be, by their components: a priori, or under noise."""
        frame, mixture = Frame.of(pictures, self.is_complex), self.mixture
        grid = PatchGrid(pictures.shape, mixture.side, turn)
        noise = variance and self._noise(variance, frame)
        allowed = LAST_NOISE**2 if noise is None else CLASSIFYING_NOISE**2 * noise
        classes = mixture.classify(grid.cut(frame.forward(pictures)), allowed)
        sums = grid.add_up(mixture.deviations(classes, noise, rng))
        return frame.back(sums / grid.cover(torch.ones(len(classes), device=sums.device)).sqrt())
