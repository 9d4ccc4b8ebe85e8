"""A sparse logistic regression of each column of words on the others, to pool with the mixtures.

A mixture of few rows spreads a word's evidence over all features, and this finds the few that tell.
It is fitted by FISTA (Beck and Teboulle, 2009), with a penalty λ |w| and λ ∝ √rows.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.columns.features import Features
from abpkit.data.measurements import Measurements

ITERATIONS = 150
PENALTY = 0.15
FITTED_ROWS = 4096
SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
USUAL_SHARE = 0.5
PRIOR_NATS = 8.0  # Against a share s, it is so many times (s - usual)².
FOLDS = 5


class WordRegression(nn.Module):
    """weights: [features + 1, levels], on the features less their `centres`, over their `units`."""

    weights: Tensor
    centres: Tensor
    units: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("weights", "centres", "units"):
            self.register_buffer(name, torch.empty(0))

    def _design(self, features: Features, known: Measurements) -> Tensor:
        values, seen = features.encode(known)
        return functional.pad((values - self.centres) / self.units * seen, (0, 1), value=1.0)

    def chances(self, features: Features, known: Measurements) -> Tensor:
        """The [rows, levels] chances of the words."""
        return _softmax(features, self._design(features, known) @ self.weights)

    def fit(self, features: Features, known: Measurements) -> None:
        known = known[:: 1 + len(known.values) // FITTED_ROWS]
        values, seen = features.encode(known)
        counts = seen.sum(0).clamp(min=1)
        self.centres = (values * seen).sum(0) / counts
        self.units = (((values - self.centres) * seen).square().sum(0) / counts + 0.05).sqrt()
        design = self._design(features, known)
        owners = features.likelihood.owners
        truth = features.indicators(known)
        is_free = functional.pad(features.owners, (0, 1), value=-1)[:, None] != owners
        rate = 2 / torch.linalg.matrix_norm(design, 2) ** 2
        threshold = torch.full_like(design[0, :, None], rate * PENALTY * len(design) ** 0.5)
        threshold[-1] = 0
        weights = ahead = design.new_zeros(is_free.shape)
        for step in range(ITERATIONS):
            errors = (_softmax(features, design @ ahead) - truth) * known.observed[:, owners]
            moved = (ahead - rate * design.T @ errors) * is_free
            moved -= moved.clamp(-threshold, threshold)
            ahead = moved + step / (step + 3) * (moved - weights)
            weights = moved
        self.weights = weights


def _softmax(features: Features, logits: Tensor) -> Tensor:
    return features.likelihood.normalised(logits.clamp(-30, 30).exp())


def choose_shares(features: Features, ours: Tensor, theirs: Tensor, held: Measurements) -> Tensor:
    """[1 + folds, columns]: the regression's share in each column, by the withheld words' log loss.

    The first row is chosen by all of them, and each other without one fold of the rows.
    ours, theirs: [rows, levels], the chances under the mixtures and under the regression.
    """
    owners = features.likelihood.owners
    truth = features.indicators(held)
    shares = ours.new_tensor(SHARES)
    folds = torch.arange(len(ours), device=ours.device) % FOLDS
    losses = ours.new_zeros(len(shares), FOLDS, held.values.shape[1])
    for loss, share in zip(losses, shares, strict=True):
        by_level = -truth * ours.lerp(theirs, share).clamp(min=1e-6).log()
        by_fold = by_level.new_zeros(FOLDS, len(owners)).index_add_(0, folds, by_level)
        loss.index_add_(1, owners, by_fold)
    total = losses.sum(1, keepdim=True) + PRIOR_NATS * (shares[:, None, None] - USUAL_SHARE) ** 2
    return shares[torch.cat([total, total - losses], 1).argmin(0)]
