"""A first guess at missing labels, by label spreading (Zhou et al., 2004).

Each example is joined to its nearest neighbours among the principal components. With S the graph's
normalised weights and C the given labels, one-hot, the beliefs are the fixed point of

    F = α S F + (1 - α) C.
"""

import torch
from torch import Tensor

from abpkit.core.linalg import principal_components
from abpkit.core.tensors import chunks
from abpkit.learning.start import Guesses

COMPONENTS = 40
NEIGHBOURS = 7
SPREADING = 0.9  # α.
ROUNDS = 50
MOST_NODES = 4096  # Of those with a label, and as many of the others.


def first_conditions(guesses: Guesses, rng: torch.Generator) -> Tensor:
    """The condition of each of this process's examples, with a guess for any missing label."""
    store = guesses.store
    group = store.shard.group
    assert store.conditions is not None
    given = store.conditions.cpu()
    is_missing = given.isnan().any(1)
    if not group.max(bool(is_missing.any())):
        return given
    mean, basis = group.broadcast(
        principal_components(guesses.sample.flatten(1).cpu(), COMPONENTS, rng)
    )
    scores = torch.cat(
        [(guesses[part].flatten(1).cpu() - mean) @ basis.T for part in guesses.parts]
    )
    nodes, beliefs = _spread(*(torch.cat(group.all_gather(part)) for part in (scores, given)))
    votes = beliefs[_nearest(scores, nodes, 1)[:, 0]]
    guessed = torch.eye(given.shape[1])[votes.argmax(1)]
    return guessed.where(is_missing[:, None], given)


def _spread(scores: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
    """The scores of the graph's nodes, and each one's belief in each label."""
    is_missing = given.isnan().any(1)
    both = (is_missing.nonzero()[:, 0], (~is_missing).nonzero()[:, 0])
    rows = torch.cat([some[:: len(some) // MOST_NODES + 1] for some in both])
    nodes = scores[rows]
    labels = given[rows].nan_to_num()
    nearest = _nearest(nodes, nodes, min(NEIGHBOURS + 1, len(nodes)))[:, 1:]
    ends = torch.stack([torch.arange(len(nodes))[:, None].expand_as(nearest), nearest]).flatten(1)
    sources, targets = torch.cat([ends, ends.flip(0)], 1)
    degrees = torch.bincount(sources, minlength=len(nodes))
    weights = (degrees[sources] * degrees[targets]).rsqrt()[:, None]
    beliefs = labels
    for _ in range(ROUNDS):
        passed = torch.zeros_like(labels).index_add_(0, targets, weights * beliefs[sources])
        beliefs = labels.lerp(passed, SPREADING)
    return nodes, beliefs


def _nearest(points: Tensor, among: Tensor, count: int) -> Tensor:
    """The places of each point's nearest others, as [points, count]."""
    parts = (torch.cdist(points[rows], among) for rows in chunks(len(points), len(among)))
    return torch.cat([distances.topk(count, largest=False).indices for distances in parts])
