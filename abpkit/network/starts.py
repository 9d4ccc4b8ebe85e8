"""Where inference starts for an example that training never saw."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.inference.map import MapSearch
from abpkit.network.recoverer import Inference, example_keys
from abpkit.runtime.seeds import derive_seed
from abpkit_kernels import philox

CANDIDATES = 256
REGRESSED = 1024


def from_noise(inference: Inference, known: Measurements) -> Tensor:
    """A draw from N(0, I), as in the paper."""
    like = inference.model.latents[0]
    seed = derive_seed(inference.seed, "start")
    return philox.normal(example_keys(known), like.numel(), seed, 0).unflatten(1, like.shape)


def from_zero(inference: Inference, known: Measurements) -> Tensor:
    return inference.model.latents.new_zeros(len(known), *inference.model.latents.shape[1:])


@dataclass
class FromNearest:
    """Starts from the training latents whose f(Z) would be measured most like the example.

    Each of the `latents` is followed by its condition, if the model has any.
    """

    inference: Inference
    latents: Tensor

    def __post_init__(self) -> None:
        self.latents = self.latents[:: -(-len(self.latents) // CANDIDATES)]

    @cached_property
    def _signals(self) -> Tensor:
        return self.inference.expected(self.inference.outputs(self.latents))

    def __call__(self, known: Measurements) -> Tensor:
        if known.acquisition is None:
            return self._nearest(known, known)
        alike = torch.zeros(len(self.latents), dtype=torch.long, device=self.latents.device)
        rows = range(len(known))
        return torch.cat([self._nearest(known[row : row + 1], known[alike + row]) for row in rows])

    def _nearest(self, known: Measurements, like: Measurements) -> Tensor:
        problem = self.inference.problem
        values, predictions = (
            (part / problem.metric.measured_unit).flatten(1).double()
            for part in (known.values, problem.observation.sense(self._signals, like))
        )
        seen = known.observed.flatten(1).double()
        nearest = (seen @ predictions.square().T - 2 * values @ predictions.T).argmin(1)
        return self.latents[nearest, : self.inference.model.generator.latent_dim]


@dataclass
class FromRegression(FromNearest):
    """Starts whole signals from Z's regression on their principal components, if that fits better.

    It is exact if f is linear, where a search from further off would stop short.
    """

    def __post_init__(self) -> None:
        inference = self.inference
        latents = self.latents[:: -(-len(self.latents) // REGRESSED)]
        scores = self._scores(inference.outputs(latents)).cpu().double()
        found = torch.linalg.lstsq(scores, latents.cpu().double(), driver="gelsd").solution
        self._coefficients = found.to(latents)
        super().__post_init__()

    def _scores(self, signals: Tensor) -> Tensor:
        scores = self.inference.summary.scores(self.inference.model.generator, signals)
        return functional.pad(scores, (0, 1), value=1)

    def __call__(self, known: Measurements) -> Tensor:
        starts = super().__call__(known), self._scores(known.values) @ self._coefficients
        errors = [(self.inference.outputs(x) - known.values).flatten(1).norm(dim=1) for x in starts]
        return starts[1].where((errors[1] < errors[0])[:, None], starts[0])


@dataclass(frozen=True)
class FromMode:
    """The MAP estimate for a `guess` at the measurements, after so many passes from `start`."""

    inference: Inference
    start: Callable[[Measurements], Tensor]
    search: MapSearch
    passes: int
    guess: Callable[[Measurements], Measurements] = lambda known: known

    def __call__(self, known: Measurements) -> Tensor:
        guess = self.guess(known)
        chains = self.inference.chains(guess, self.start(guess))
        self.search(chains, self.passes)
        return chains.latents
