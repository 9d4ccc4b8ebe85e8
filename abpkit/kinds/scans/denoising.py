"""Pictures that are observed directly, under noise whose variance may depend on their shades."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from abpkit.core.loop import Energy, Steps, Visit
from abpkit.core.mixture.inference import classify, noisy_roots
from abpkit.core.mixture.learning import blend, without_noise
from abpkit.core.mixture.model import GaussianMixture
from abpkit.data.measurements import Measurements
from abpkit.kinds.scans.patch_grid import N_GRIDS, PatchGrids
from abpkit.kinds.scans.patch_prior import (
    ChannelBasis,
    WienerFilter,
    blurred,
    first_mixtures,
    mixtures_of,
)
from abpkit.kinds.scans.reconstruction import LEARNING_RATE
from abpkit.model.mixture import Mixtures
from abpkit.runtime.distributed import load_state
from abpkit.runtime.seeds import stream
from abpkit.signals.kriging.gaps import push_pull

EM_STEPS = 24
AVERAGES_FROM = 2 / 3  # Of the stage. Until then, each step forgets the one before.
IMPUTATIONS = 9
BURN_IN = 2

Variance = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class NoisyPictures:
    """Directly observed pictures, with the `variance` of their noise about any clean values."""

    known: Measurements
    variance: Variance

    @cached_property
    def basis(self) -> ChannelBasis:
        return ChannelBasis.of(self.known.values, is_complex=False)

    def noise(self, means: Tensor) -> Tensor:
        """The noise's variance at some [channels, components, side²] means, less the first axis."""
        return self.variance(self.basis.back(means.transpose(0, 1))).mean(1)

    def first_guess(self) -> Tensor:
        known = self.known
        return (
            known.values
            if known.mask is None
            else blurred(push_pull(known.values, known.mask), 0.5)
        )

    def completed(self, guess: Tensor, rng: torch.Generator) -> Tensor:
        """Gaps get a guess with noise like the data's, so that all patches are alike."""
        values = self.known.values
        if self.known.mask is not None:
            white = torch.randn(guess.shape, generator=rng).to(guess.device)
            values = values.where(self.known.mask, guess + white * self.variance(guess).sqrt())
        return self.basis.forward(values)

    def denoised(self, mixtures: Mixtures, rng: torch.Generator) -> Tensor:
        """The posterior mean. Any gaps are imputed again and again, and the results averaged."""
        noise = self.noise(mixtures.means)

        def filtered(guess: Tensor, turns: Iterable[int]) -> Tensor:
            wiener = WienerFilter(mixtures, self.completed(guess, rng), noise)
            for turn in turns:
                wiener.add_grid(turn, noise)
            return self.basis.back(wiener.result())

        guess = self.first_guess()
        if self.known.mask is None:
            return filtered(guess, range(N_GRIDS))
        total = torch.zeros_like(guess)
        for index in range(-BURN_IN, IMPUTATIONS):
            guess = filtered(guess, [2 * index, 2 * index + 1])
            if index >= 0:
                total += guess
        return total / IMPUTATIONS


class DenoisingSteps(Steps[tuple[Tensor, Tensor]]):
    """Stochastic EM on the noisy patches, whose covariances then lose the noise's.

    settled: is called when the mixtures are to be used as they stand.
    """

    def __init__(
        self,
        data: NoisyPictures,
        mixtures: Mixtures,
        side: int,
        most_components: int,
        seed: int,
        carried: dict[str, Tensor],
        settled: Callable[[], object],
    ) -> None:
        self.data = data
        self.mixtures = mixtures
        self.settled = settled
        self.has_ended = False
        self.pictures = data.completed(data.first_guess(), stream(seed, "imputation"))
        self.grids = PatchGrids(self.pictures, side)
        self.of_noisy = Mixtures()
        if carried:
            load_state(self.of_noisy, carried)
            self.of_noisy.to(self.pictures.device)
        else:
            self._keep(first_mixtures(self.grids.cut(self.pictures, 0), most_components))

    def _keep(self, of_noisy: list[GaussianMixture]) -> None:
        self.of_noisy.set(of_noisy)
        noise = self.data.noise(self.of_noisy.means)
        self.mixtures.set(without_noise(mixture, noise) for mixture in of_noisy)

    def infer(self, visit: Visit) -> tuple[Tensor, Tensor]:
        patches = self.grids.cut(self.pictures, visit.step)
        rng = torch.Generator().manual_seed(visit.seed)
        noise = self.data.noise(self.mixtures.means)
        return patches, classify(self.mixtures[0], patches[0], noise, rng)

    def learn(self, visit: Visit, inferred: tuple[Tensor, Tensor]) -> Energy:
        patches, labels = inferred
        rate = 1.0 if visit.done < AVERAGES_FROM else LEARNING_RATE
        pairs = zip(self.of_noisy, mixtures_of(patches, labels, len(self.mixtures[0])), strict=True)
        self._keep([blend(old, new, rate) for old, new in pairs])
        # The patches' entropy within their components, up to a constant.
        first = self.mixtures[0]
        roots = noisy_roots(first, self.data.noise(self.mixtures.means))
        entropies = roots.diagonal(dim1=1, dim2=2).log().sum(1).float()
        return Energy(entropies[labels].sum(), patches[0].numel())

    def settle(self, last: bool) -> None:
        self.has_ended = last
        self.settled()

    def carried(self) -> dict[str, Tensor]:
        return {} if self.has_ended else self.of_noisy.state_dict()
