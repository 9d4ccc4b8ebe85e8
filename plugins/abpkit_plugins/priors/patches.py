"""A prior for fields: every small patch of Z looks like some patch of the inferred field.

Independent cells lose whatever is larger than the generator's reach, such as a honeycomb's rows.
A draw starts as noise with the inferred field's spectrum, and is rebuilt a few times from the
inferred patches nearest to its own. A picture is then quilted from patches that fit at their seams,
which smaller ones mend.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import AbpError, Layout, PatchAverage, Prior, hookimpl, patch_cells

SEAM = 0.3  # The share of a quilted patch that its neighbour overlaps.
GUIDANCE = 0.02  # The weight of the draw so far, where that of a seam is up to 1.
EVENNESS, CHANCE = 0.3, 0.1  # Against favourite patches: a toll on them, and luck.
LARGEST_BANK = 8192
CHUNK = 1024
SOFTNESS = 0.03  # Of the matching, as a share of the typical distance to the nearest patch.
SHARPNESS = 4  # The power of the window with which the last patches are joined.
LOUDNESS_WEIGHT = {1: 4.0, 2: 0.0}  # The ear notices a jump in level more than anything else.


class Patches(Prior):
    """New arrangements of small patches of the inferred field, for textures and sounds."""

    fields: Tensor
    weights: Tensor

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if len(layout.shape) == 1:
            raise AbpError(f"the Z of --model {layout.model} is no field. Use mixture or gaussian.")
        self.register_buffer("fields", torch.empty(0))
        self.register_buffer("weights", torch.empty(0))

    def fit(self, latents: Tensor, influence: Tensor) -> None:
        self.fields = latents.clone()
        # Weighted so, the distance between patches is nearly that between their signals.
        self.weights = functional.normalize((influence + 1).sqrt(), dim=0)

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        fields = self.fields.movedim(1, -1) * self.weights
        grid = shape[2:]
        fields = torch.cat([fields, LOUDNESS_WEIGHT[len(grid)] * _loudness(fields)], -1)
        draws = []
        for _ in range(shape[0]):
            canvas = _random_phase(fields, grid, rng)
            for step in STEPS[len(grid)]:
                canvas = step(canvas, fields, rng)
            draws.append(canvas[..., :-1] / self.weights)
        return torch.stack(draws).movedim(-1, 1)


def _loudness(fields: Tensor) -> Tensor:
    """[fields, *grid, 1]. As a channel of its own, it lets slow swells shape the first noise."""
    energy = fields.square().sum(-1).flatten(1)[:, None]
    level = functional.avg_pool1d(energy, 17, 1, 8, count_include_pad=False).add(1e-6).log()
    return (level - level.mean()).view(*fields.shape[:-1], 1)


def _random_phase(fields: Tensor, grid: Sequence[int], rng: torch.Generator) -> Tensor:
    """[*grid, channels] of Gaussian noise that wraps around, with one field's cross-spectrum."""
    axes = list(range(len(grid)))
    field = fields[int(torch.randint(len(fields), (), generator=rng))][tuple(map(slice, grid))]
    mean = field.mean(axes)
    spectrum = torch.fft.rfftn((field - mean) / field[..., 0].numel() ** 0.5, tuple(grid), axes)
    spectrum *= torch.fft.rfftn(torch.randn(*grid, generator=rng))[..., None]
    noise: Tensor = torch.fft.irfftn(spectrum, tuple(grid), axes)
    return mean + noise


def _bank(fields: Tensor, side: int, rng: torch.Generator) -> Tensor:
    """[patches, cells, channels] from the inferred fields."""
    grid = fields.shape[1:-1]
    cells = patch_cells([torch.arange(length - side + 1) for length in grid], side, grid)
    chosen = torch.randperm(len(fields) * len(cells), generator=rng)[:LARGEST_BANK]
    return fields.flatten(1, -2)[chosen[:, None] // len(cells), cells[chosen % len(cells)]]


def _match(cost: Tensor, rng: torch.Generator) -> Tensor:
    """For each patch a near one of the bank, which is used evenly (Sinkhorn's balancing).

    Plain nearest neighbours would favour the blandest patches.
    """
    scale = SOFTNESS * cost.amin(1).median() + 1e-9
    cost -= cost.amin(0)
    cost -= cost.amin(1, keepdim=True)
    affinity = cost.div_(-scale).clamp_(min=-50).exp_()
    demand = torch.ones(cost.shape[1])
    for _ in range(20):
        demand = 1 / (1 / (affinity @ demand) @ affinity)
        demand /= demand.max()
    cumulative = affinity.mul_(demand).cumsum_(1)
    draw = torch.rand(len(cost), 1, generator=rng) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, draw)[:, 0]


class _Blend:
    """The mean of patches on a flat canvas of [cells, channels], with its contrast kept."""

    def __init__(self, flat: Tensor) -> None:
        n_cells, n_channels = flat.shape
        self.average = PatchAverage(flat.new_empty(n_channels + 1, n_cells))

    @property
    def weight(self) -> Tensor:
        return self.average.weight.T

    def add(self, cells: Tensor, patches: Tensor, window: Tensor) -> None:
        energy = patches[..., :-1].square().sum(2, keepdim=True)
        self.average.add(cells, torch.cat([patches, energy], 2).movedim(2, 0), window[:, 0])

    def mean(self) -> Tensor:
        """Averaging unlike patches would lower the contrast, so each cell keeps their energy."""
        latents, loudness, energy = self.average.mean().T.tensor_split([-2, -1], 1)
        return torch.cat([functional.normalize(latents, dim=1) * energy.sqrt(), loudness], 1)


def _window(side: int, axes: int) -> Tensor:
    taper = torch.hann_window(side + 2, periodic=False)[1:-1]
    return (taper if axes == 1 else torch.outer(taper, taper)).view(-1, 1)


def _shuffled(cells: Tensor, rng: torch.Generator) -> tuple[Tensor, ...]:
    return cells[torch.randperm(len(cells), generator=rng)].tensor_split(-(-len(cells) // CHUNK))


def _rebuild(
    canvas: Tensor,
    fields: Tensor,
    rng: torch.Generator,
    side: int,
    sharpness: int = 1,
    match: Callable[[Tensor, torch.Generator], Tensor] = _match,
) -> Tensor:
    """Replace half-overlapping patches of the canvas by their matches, and blend them."""
    grid = canvas.shape[:-1]
    flat = canvas.flatten(0, -2)
    side = min(side, *fields.shape[1:-1])
    stride = max(1, side // 2)
    bank = _bank(fields, side, rng)
    blend = _Blend(flat)
    starts = [torch.arange(0, n, stride) + torch.randint(n, (), generator=rng) for n in grid]
    window = _window(side, len(grid)) ** sharpness
    for part in _shuffled(patch_cells(starts, side, grid), rng):
        cost = torch.cdist(flat[part].flatten(1), bank.flatten(1)).square_()
        blend.add(part, bank[match(cost, rng)], window)
    return blend.mean().view(canvas.shape)


def _quilt(canvas: Tensor, fields: Tensor, rng: torch.Generator, side: int) -> Tensor:
    """Lay patches in four turns, each to fit those around it, so that large things stay whole."""
    grid = canvas.shape[:-1]
    flat = canvas.flatten(0, -2)
    side = max(1, min(side, min(fields.shape[1:-1]) // 2))
    stride = round(side * (1 - SEAM))
    bank = _bank(fields, side, rng)
    blend = _Blend(flat)
    counts = [2 * -(-n // (2 * stride)) for n in grid]
    window = _window(side, 2)
    starts = [torch.arange(count) * n // count for count, n in zip(counts, grid, strict=True)]
    for down, across in itertools.product(range(2), repeat=2):
        flat = blend.mean().where(blend.weight > 0, flat)
        laid = blend.weight ** (1 / SHARPNESS)
        cells = patch_cells([starts[0][down::2], starts[1][across::2]], side, grid)
        for part in _shuffled(cells, rng):
            weights = GUIDANCE + 4 * laid[part] * window / (laid[part] + window) ** 2
            weights /= weights.sum(1, keepdim=True)
            pull = weights * flat[part]
            cost = (
                weights[..., 0] @ bank.square().sum(2).T - 2 * pull.flatten(1) @ bank.flatten(1).T
            )
            cost -= EVENNESS * cost.mean(0) * (len(cost) > 1)
            chance = torch.empty(cost.shape).exponential_(generator=rng).log_()
            chosen = cost.addcmul_(chance, cost.std(1, keepdim=True), value=CHANCE).argmin(1)
            blend.add(part, bank[chosen], window**SHARPNESS)
    return blend.mean().view(canvas.shape)


# Away from a seam, the nearest patch is the one that is there already.
_mend = partial(_rebuild, match=lambda cost, rng: cost.argmin(1))
STEPS = {  # By number of axes. Sides are in cells.
    1: [*2 * [partial(_rebuild, side=128)], partial(_rebuild, side=64, sharpness=SHARPNESS)],
    2: [
        *2 * [partial(_rebuild, side=8)],
        partial(_quilt, side=11),
        *(partial(_mend, side=side) for side in (8, 8, 6, 6, 4, 4)),
        partial(_mend, side=4, sharpness=SHARPNESS),
    ],
}


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"patches": Patches}
