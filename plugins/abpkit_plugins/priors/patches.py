"""A prior for fields: every small patch of Z looks like some patch of the inferred field.

Independent cells lose whatever is larger than the generator's reach, such as a honeycomb's rows.
A draw starts as noise with the inferred field's spectrum. Then, from large patches to small, it
is rebuilt from the inferred patches nearest to its own.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import AbpError, Layout, Prior, hookimpl

SIDES = {1: (128, 128, 64), 2: (8, 8, 8, 6, 6, 6, 4, 4, 4)}  # In cells, by number of axes.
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
        fields, grid = self.fields.movedim(1, -1) * self.weights, shape[2:]
        fields = torch.cat([fields, LOUDNESS_WEIGHT[len(grid)] * _loudness(fields)], -1)
        sides, draws = SIDES[len(grid)], []
        for _ in range(shape[0]):
            canvas = _random_phase(fields, grid, rng)
            for turn, side in enumerate(sides, start=1):
                canvas = _rebuild(canvas, fields, side, turn == len(sides), rng)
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


def _patch_cells(starts: list[Tensor], side: int, grid: Sequence[int]) -> Tensor:
    """[patches, cells]: flat indices of the patch at each combination of starts."""
    index = torch.zeros(1, 1, dtype=torch.long)
    for start, length in zip(starts, grid, strict=True):
        along = (start[:, None] + torch.arange(side)) % length
        index = (
            (index[:, None, :, None] * length + along[None, :, None, :]).flatten(2).flatten(0, 1)
        )
    return index


def _bank(fields: Tensor, side: int, rng: torch.Generator) -> Tensor:
    """[patches, cells, channels] from the inferred fields."""
    grid = fields.shape[1:-1]
    cells = _patch_cells([torch.arange(length - side + 1) for length in grid], side, grid)
    chosen = torch.randperm(len(fields) * len(cells), generator=rng)[:LARGEST_BANK]
    return fields.flatten(1, -2)[chosen[:, None] // len(cells), cells[chosen % len(cells)]]


def _match(patches: Tensor, bank: Tensor, rng: torch.Generator) -> Tensor:
    """For each patch a near one of the bank, which is used evenly (Sinkhorn's balancing).

    Plain nearest neighbours would favour the blandest patches.
    """
    cost = torch.cdist(patches.flatten(1), bank.flatten(1)).square_()
    scale = SOFTNESS * cost.amin(1).median() + 1e-9
    cost -= cost.amin(0)
    cost -= cost.amin(1, keepdim=True)
    affinity, demand = cost.div_(-scale).clamp_(min=-50).exp_(), torch.ones(len(bank))
    for _ in range(20):
        demand = 1 / (1 / (affinity @ demand) @ affinity)
        demand /= demand.max()
    cumulative = affinity.mul_(demand).cumsum_(1)
    draw = torch.rand(len(patches), 1, generator=rng) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, draw)[:, 0]


def _rebuild(canvas: Tensor, fields: Tensor, side: int, last: bool, rng: torch.Generator) -> Tensor:
    """Replace half-overlapping patches of the canvas by their matches, and blend them."""
    grid, flat = canvas.shape[:-1], canvas.flatten(0, -2)
    side = min(side, *fields.shape[1:-1])
    stride, bank = max(1, side // 2), _bank(fields, side, rng)
    starts = [torch.arange(0, n, stride) + torch.randint(n, (), generator=rng) for n in grid]
    cells = _patch_cells(starts, side, grid)
    taper = torch.hann_window(side + 2, periodic=False)[1:-1] ** (SHARPNESS if last else 1)
    window = (taper if len(grid) == 1 else torch.outer(taper, taper)).view(-1, 1)

    total, weight = torch.zeros_like(flat), torch.zeros(len(flat), 1)
    energy, order = torch.zeros_like(weight), torch.randperm(len(cells), generator=rng)
    for part in cells[order].tensor_split(-(-len(cells) // CHUNK)):
        chosen, places = bank[_match(flat[part], bank, rng)], part.flatten()
        squares = chosen[..., :-1].square().sum(2, keepdim=True)
        total.index_add_(0, places, (window * chosen).flatten(0, 1))
        energy.index_add_(0, places, (window * squares).flatten(0, 1))
        weight.index_add_(0, places, window.repeat(len(part), 1))
    # Averaging unlike patches would lower the contrast, so each cell keeps their mean energy.
    latents = functional.normalize(total[:, :-1] / weight, dim=1) * (energy / weight).sqrt()
    return torch.cat([latents, total[:, -1:] / weight], 1).view(canvas.shape)


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"patches": Patches}
