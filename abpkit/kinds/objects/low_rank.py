"""The linear factor model of coarse pictures, learned from their observed pixels alone.

Training must start from a good guess at the holes. From a smooth fill, some factor comes to mean
"the middle is hidden", and no observed pixel ever corrects what f then paints there.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.core.factors.inference import infer_factors
from abpkit.core.factors.learning import LEAST_VARIANCE, FactorSteps
from abpkit.core.factors.model import FactorModel, Population
from abpkit.core.linalg import principal_components
from abpkit.data.measurements import Measurements
from abpkit.learning.schedule import Budget
from abpkit.runtime.seeds import stream
from abpkit.signals.kriging.gaps import push_pull
from abpkit.validation.problem import Problem

SIDE = 32
RANK = 128
EXAMPLES_A_FACTOR = 8
ROUNDS = 6
INDEPENDENT_VALUES = 200
INFERENCES = 3  # Each goes on from the last, by a few conjugate gradients.
UNIT = 0.02  # About the size of a loading on [0, 1], so that the model's floors lie far below.
# The most that it is fitted to. For complete pictures it will serve only new data.
COMPLETE_EXAMPLES = 2000
DAMAGED_EXAMPLES = 12_000
STARTING_EXAMPLES = 2000


class LowRank(nn.Module):
    """A picture is its mean plus `factors @ loadings`, enlarged. It is empty until fitted."""

    loadings: Tensor  # [rank, channels, height, width], for factors of unit variance.
    mean: Tensor
    noise: Tensor  # The variance of what they miss.

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("loadings", torch.empty(0))
        self.register_buffer("noise", torch.ones(()))
        self.register_buffer("mean", torch.empty(0))

    @property
    def fitted(self) -> bool:
        return len(self.loadings) > 0

    def forward(self, known: Measurements) -> Tensor:
        """The expected pictures, given the observed pixels."""
        values, seen = _coarse(known, self.mean)
        rank = len(self.loadings)
        weights = functional.pad(self.loadings.flatten(1).T.float() / UNIT, (1, 0))
        model = FactorModel(
            values.flatten(1),
            seen.flatten(1),
            values.new_zeros(len(values), rank),
            weights,
            Population(rank).to(values.device),
            known_noise=self.noise / UNIT**2,
            independent_values=INDEPENDENT_VALUES,
        )
        for _ in range(INFERENCES):
            model = infer_factors(model)
        return self.mean + _enlarged(model.outputs.view(values.shape), self.mean)

    def fill(self, known: Measurements) -> Tensor:
        """A quick guess at the whole pictures, which keeps the observed pixels."""
        if known.mask is None:
            return known.values
        guess = self(known)
        return (guess + push_pull(known.values - guess, known.mask)).clamp_(0, 1)


def _coarse(known: Measurements, mean: Tensor) -> tuple[Tensor, Tensor]:
    """For each cell: its observed differences from the mean, and the share that is observed."""
    height, width = known.values.shape[2:]
    factor = math.ceil(max(height, width) / SIDE)
    size = math.ceil(height / factor), math.ceil(width / factor)
    differences = (known.values - mean) * known.observed / UNIT
    seen = known.observed[:, :1] if known.mask is None else known.mask
    values = functional.adaptive_avg_pool2d(differences, size)
    return values, functional.adaptive_avg_pool2d(seen.float(), size).expand_as(values)


def _enlarged(coarse: Tensor, like: Tensor) -> Tensor:
    return UNIT * functional.interpolate(coarse, like.shape[2:], mode="bicubic")


def low_rank_budget(problem: Problem) -> Budget:
    return Budget(epochs=1 if problem.complete else ROUNDS)


class LowRankSteps(FactorSteps):
    def carried(self) -> dict[str, Tensor]:
        model = self.model
        return {"latents": model.latents, "weights": model.weights} | model.population.state_dict()


def low_rank_steps(
    low_rank: LowRank,
    problem: Problem,
    parts: list[slice],
    mean: Tensor,
    seed: int,
    carried: dict[str, Tensor],
) -> LowRankSteps | None:
    """The steps that fit the model about a `mean`, or None if the pictures are too few."""
    most = COMPLETE_EXAMPLES if problem.complete else DAMAGED_EXAMPLES
    parts = parts[:: math.ceil(len(problem.store) / most)]
    pairs = [_coarse(problem.store[rows], mean) for rows in parts]
    values, seen = (torch.cat(column) for column in zip(*pairs, strict=True))
    shape = values.shape[1:]
    model = _from_principal_components(values.flatten(1), seen.flatten(1), seed)
    if model is None:
        return None
    # With another number of processes, the root has other pictures, and starts afresh.
    if carried and carried["latents"].shape == model.latents.shape:
        state = {name: tensor.to(values.device) for name, tensor in carried.items()}
        model = replace(model, latents=state.pop("latents"), weights=state.pop("weights"))
        model.population.load_state_dict(state)

    def keep(learned: FactorModel) -> None:
        weights = learned.weights.T.unflatten(1, shape)
        low_rank.mean = mean + _enlarged(weights[:1], mean)
        low_rank.loadings = (UNIT * weights[1:]).half()
        low_rank.noise = UNIT**2 * learned.population.noise

    return LowRankSteps(model, keep)


def _from_principal_components(values: Tensor, seen: Tensor, seed: int) -> FactorModel | None:
    """A first model, from the principal components of the pictures with their gaps at the mean."""
    rank = min(RANK, len(values) // EXAMPLES_A_FACTOR)
    if rank < 1:
        return None
    some = values[:: len(values) // STARTING_EXAMPLES + 1].cpu()
    basis = principal_components(some, rank, stream(seed, "low rank"))[1].to(values)
    if not len(basis):
        return None
    scores = values @ basis.T
    deviations = scores.std(0)
    weights = functional.pad(basis.T * deviations / seen.mean(), (1, 0))
    population = Population(len(basis)).to(values.device)
    model = FactorModel(
        values,
        seen,
        scores / deviations,
        weights,
        population,
        independent_values=INDEPENDENT_VALUES,
    )
    population.covariance = (weights.square().mean(0) + LEAST_VARIANCE).diag()
    population.noise = model.squared_errors().sum() / seen.sum() + LEAST_VARIANCE
    return model
