"""A mixture of Gaussians, fitted to the inferred latents.

Z can be standardised and still be far from normal. Draws from N(0, I) then fall between the
kinds of example, where f is a blur of several.
"""

import torch
from torch import Tensor

from abpkit.plugin import AbpError, GaussianMixture, Layout, Prior, hookimpl

EXAMPLES_EACH = 40
MOST_COMPONENTS = 64
MOST_EXAMPLES = 2**15  # More would only cost time.
ROUNDS = 20
SPREAD = 0.8  # Draws stay a little nearer a cluster's mean than its members, where f is surer.


class Mixture(Prior):
    """Gaussians fitted to clusters of the inferred latents: mixture, or mixture:10 for ten."""

    weights: Tensor
    means: Tensor
    roots: Tensor  # Of the covariances.

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        if arguments and not (arguments.isdecimal() and 1 <= int(arguments) <= 1000):
            raise AbpError("it takes a number of components from 1 to 1000. Write mixture:10.")
        self.components = int(arguments or 0)

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if len(layout.shape) > 1:
            raise AbpError(f"the Z of --model {layout.model} is a field. Use patches or gaussian.")
        self.register_buffer("weights", torch.ones(1))
        self.register_buffer("means", torch.zeros(1, *layout.shape))
        self.register_buffer("roots", torch.eye(*layout.shape)[None])

    def fit(self, latents: Tensor, influence: Tensor) -> None:
        latents = latents[:: -(-len(latents) // MOST_EXAMPLES)]
        count = self.components or min(len(latents) // EXAMPLES_EACH, MOST_COMPONENTS)
        # Weighted so, the distance between latents is nearly that between their signals.
        labels = _k_means(latents * (influence + 1).sqrt(), min(max(count, 1), len(latents)))
        used, labels = labels.unique(return_inverse=True)
        mixture = GaussianMixture.of_clusters(latents, labels, len(used))
        self.weights = mixture.weights / len(latents)
        self.means = mixture.means
        variances, axes = torch.linalg.eigh(mixture.covariances)
        self.roots = SPREAD * axes * variances.clamp(min=0).sqrt()[:, None]

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        chosen = torch.multinomial(self.weights, shape[0], replacement=True, generator=rng)
        latents = torch.randn(shape, generator=rng)
        for component, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            latents[chosen == component] = mean + latents[chosen == component] @ root.T
        return latents


def _k_means(points: Tensor, count: int) -> Tensor:
    """Each point's cluster. It starts from an even cut along the first axis, so needs no seed."""
    labels = points[:, 0].argsort().argsort() * count // len(points)
    for _ in range(ROUNDS):
        centres = torch.stack([points[labels == label].mean(0) for label in labels.unique()])
        labels = torch.cdist(points, centres).argmin(1)
    return labels


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"mixture": Mixture}
