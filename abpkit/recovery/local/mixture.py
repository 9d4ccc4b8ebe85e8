"""The local level's prior: a mixture of Gaussians over patches."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.model.component import Layout
from abpkit.model.prior import Neighbours, Prior

PATCHES_EACH, MOST_COMPONENTS = 400, 80
CONTRASTS = 4
LEAST_VARIANCE = 1e-5  # For patches of pictures that have unit variance.
LEAST_SIGNAL = 0.02  # In any direction, as a share of the noise.
_AT_ONCE = 1024  # The products of so many patches stay in the cache.


class PatchMixture(Prior):
    """Over [channels, side²] patches. The first channel chooses the component for them all.

    Wherever there is `noise`, it is a variance that broadcasts over the `means`.
    """

    counts: Tensor  # [components]
    means: Tensor  # [components, channels, side²]
    covariances: Tensor
    _moments: Tensor | None = None  # Of the patches that it has been learning from.

    def __init__(self) -> None:
        super().__init__()
        self.prepare(Layout((1, 25)), torch.Generator())

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        channels, size = layout.shape
        self.register_buffer("counts", torch.ones(1))
        self.register_buffer("means", torch.zeros(1, channels, size))
        self.register_buffer("covariances", torch.eye(size).repeat(1, channels, 1, 1))

    @property
    def side(self) -> int:
        return math.isqrt(self.means.shape[2])

    def fit(self, latents: Tensor, influence: Tensor) -> None:
        """Start afresh, from patches that are sorted by contrast and by direction."""
        each = min(max(len(latents) // PATCHES_EACH, CONTRASTS), MOST_COMPONENTS) // CONTRASTS
        squares = latents[:, 0].unflatten(1, [math.isqrt(latents.shape[2])] * 2)
        down, across = (x.flatten(1) for x in torch.gradient(squares, dim=(1, 2)))
        angle = torch.atan2(2 * (down * across).sum(1), (across.square() - down.square()).sum(1))
        contrast = (_ranks(latents[:, 0].var(1)).square() * CONTRASTS).long()
        # Flat patches have no direction, so they are sorted by brightness.
        flat, place = contrast == 0, (angle / (2 * math.pi) + 0.5).clamp(0, 0.999)
        place[flat] = _ranks(latents[flat, 0].mean(1))
        self.counts, self._moments = latents.new_zeros(each * CONTRASTS), None
        self.learn(latents, contrast * each + (place * each).long(), 1.0)

    def learn(self, patches: Tensor, classes: Tensor, rate: float) -> None:
        """A step of online EM."""
        order, sizes = self._sorted(classes)
        groups = functional.pad(patches[order], (0, 1), value=1.0).transpose(0, 1).split(sizes, 1)
        moments = torch.stack([group.mT @ group for group in groups]).double()
        self._moments = moments if self._moments is None else self._moments.lerp(moments, rate)
        counts = self._moments[:, 0, -1, -1]
        mean = self._moments / (counts[:, None, None, None] + 1e-9)
        means = mean[..., -1, :-1]
        covariances = mean[..., :-1, :-1] - means[..., None] * means[..., None, :]
        self.counts, self.means, self.covariances = (
            x.float() for x in (counts, means, covariances)
        )

    def remove(self, noise: Tensor) -> None:
        """Having learned from noisy patches, become the prior of clean ones."""
        root = noise.expand_as(self.means).sqrt()
        scales = root[..., None] * root[..., None, :]
        ratios, axes = torch.linalg.eigh(self.covariances / scales)
        self.covariances = scales * (
            axes * (ratios - 1).clamp(min=LEAST_SIGNAL)[..., None, :] @ axes.mT
        )

    def _root(self, noise: Tensor | float) -> Tensor:
        """Cholesky's, of the covariances of noisy patches."""
        diagonal = (torch.zeros_like(self.means) + noise + LEAST_VARIANCE).double().diag_embed()
        slack = 1e-6 * self.covariances.diagonal(dim1=2, dim2=3).diag_embed()  # For rounding.
        root: Tensor = torch.linalg.cholesky(self.covariances + diagonal + slack)
        return root

    def costs(self, patches: Tensor, noise: Tensor | float) -> Tensor:
        """[patches, components]: -2 log p of each patch's first channel, with each component."""
        root, size, mean = self._root(noise)[:, 0], patches.shape[2], self.means[:, 0].double()
        precision = torch.cholesky_inverse(root)
        pull = (precision @ mean[..., None])[..., 0]
        constant = 2 * root.diagonal(dim1=1, dim2=2).log().sum(1) + (pull * mean).sum(1)
        constant -= 2 * ((self.counts + 1e-9) / self.counts.sum()).log()
        # A symmetric form needs only the products with half of the circular shifts.
        places, shifts = (torch.arange(n, device=root.device) for n in (size, size // 2 + 1))
        twice = 2 - (2 * shifts % size == 0).double()
        table = precision[:, places, (places + shifts[:, None]) % size] * twice[:, None]
        table, pull, constant = (x.float() for x in (table.flatten(1).T, -2 * pull.T, constant))
        costs = torch.addmm(constant, patches[:, 0], pull)
        for part, own in zip(patches[:, 0].split(_AT_ONCE), costs.split(_AT_ONCE), strict=True):
            shifted = torch.cat([part, part[:, : size // 2]], 1).unfold(1, size, 1)
            own.addmm_((shifted * part[:, None]).flatten(1), table)
        return costs

    def classify(
        self, patches: Tensor, noise: Tensor | float, rng: torch.Generator | None = None
    ) -> Tensor:
        """The likeliest components or, given `rng`, a draw from their posterior."""
        costs = self.costs(patches, noise)
        if rng is None:
            return costs.min(1).indices
        chance = torch.rand(len(costs), 1, generator=rng).to(costs.device)
        below = (costs.amin(1, keepdim=True) - costs).clamp_(min=-60).div_(2).softmax(1).cumsum(1)
        return (below[:, :-1] < chance).sum(1)

    def noise_shares(self, noise: Tensor | float) -> Tensor:
        """N (Σ + N)⁻¹, transposed: what Wiener's filter takes from a patch's deviation."""
        variance = torch.zeros_like(self.means) + noise
        return torch.cholesky_inverse(self._root(noise)).float() * variance[:, :, None]

    def transform(self, patches: Tensor, classes: Tensor, matrices: Tensor) -> Tensor:
        """Each patch times its component's matrix."""
        (order, sizes), result = self._sorted(classes), torch.empty_like(patches)
        groups = patches[order].transpose(0, 1).split(sizes, 1)
        products = [group @ matrix for group, matrix in zip(groups, matrices, strict=True)]
        return result.index_copy_(0, order, torch.cat(products, 1).transpose(0, 1))

    def deviations(self, classes: Tensor, noise: Tensor | None, rng: torch.Generator) -> Tensor:
        """Draws about the components' means or, given noisy patches, about the posterior's."""
        shape = len(classes), *self.means.shape[1:]
        white, other = torch.randn(2, *shape, generator=rng).to(classes.device)
        drawn = self.transform(white, classes, self._root(0.0).mT.float())
        if noise is None:
            return drawn
        added = other * noise.expand_as(self.means).sqrt()[classes]
        return self.transform(drawn + added, classes, self.noise_shares(noise)) - added

    def energy(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        return -(-self.costs(latents, 0.0) / 2).logsumexp(1)

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        classes = torch.multinomial(self.counts, shape[0], replacement=True, generator=rng)
        return self.means[classes] + self.deviations(classes, None, rng)

    def _sorted(self, classes: Tensor) -> tuple[Tensor, list[int]]:
        return classes.argsort(stable=True), classes.bincount(minlength=len(self.counts)).tolist()


def _ranks(values: Tensor) -> Tensor:
    """On [0, 1)."""
    return values.argsort(stable=True).argsort() / max(len(values), 1)
