"""One plausible completion of a picture's holes, from its own patches and from coarse to fine.

The prior is that each patch is like some whole one. At each size it alternates between inferring
which one, and setting the hole to the mean of those (Wexler et al., 2007). Two more channels hold
the local size of the gradients, so that smooth patches do not win (Newson et al., 2017).
"""

import math
from types import EllipsisType

import numpy as np
import scipy  # Its parts load when they are first used, and each takes a while.
import torch
from torch import Tensor
from torch.nn import functional

from abpkit.pictures.matching import SIDE, Patches, touches
from abpkit.signals.kriging.gaps import push_pull

DEEP = 8  # In pixels. A gap that reaches so far from all that is observed is a hole.
COARSEST_DEPTH = 8
FEWEST_SOURCES = 100
SURROUNDINGS = 3  # In depths of the hole, beyond its box.
TEXTURE_WEIGHT = 20.0
AT_THE_EDGE = 3.0  # The weight of an observed patch, beside 1 for one that matches perfectly.
SEARCHED_PAIRS = 2**25  # Of a target and a source. With more, a sample of the sources is searched.
FEWEST_SEARCHED = 2000
MOST_TARGETS = 6000  # With more, their lattice is coarser.
ROUNDS, LARGE_ROUNDS = 8, 3
FINAL_SHARPNESS = 4.0
FINE_SEAM = 3.0  # In pixels.
BROAD_SEAM = 0.3  # In depths of the hole.


def depths_of(gaps: Tensor) -> Tensor:
    """How far each of [H, W] pixels is from an observed one, in steps of a king."""
    return torch.from_numpy(scipy.ndimage.distance_transform_cdt(gaps.cpu().numpy()))


def holes_of(gaps: Tensor) -> Tensor:
    """Of [H, W] gaps, the parts that are too wide to interpolate."""
    centres = (depths_of(gaps) >= DEEP).numpy()
    return gaps.cpu() & torch.from_numpy(scipy.ndimage.maximum_filter(centres, 4 * DEEP + 1))


def _with_texture(picture: Tensor, hole: Tensor, width: int) -> Tensor:
    """Two more channels: the mean absolute gradients over so many pixels, outside the hole."""
    grey = picture.mean(0).masked_fill(hole, torch.nan)
    channels = []
    for axis in (0, 1):
        steps = grey.diff(dim=axis, append=grey.narrow(axis, -1, 1)).abs().numpy()
        sums, counts = (
            scipy.ndimage.uniform_filter(x, width)
            for x in (np.nan_to_num(steps), np.isfinite(steps).astype(np.float32))
        )
        channels.append(TEXTURE_WEIGHT * torch.from_numpy(sums / counts.clip(min=1e-3)))
    return torch.cat([picture, torch.stack(channels)]).masked_fill_(hole, 0)


def _pyramid(picture: Tensor, hole: Tensor, depth: int) -> list[tuple[Tensor, Tensor]]:
    """The picture with its texture, and the hole, from the coarsest size to their own."""
    n_halvings = max(0, math.ceil(math.log2(depth / COARSEST_DEPTH)))
    levels = [(_with_texture(picture, hole, min(2 ** max(n_halvings, 2), 32)), hole)]
    for _ in range(n_halvings):
        picture, hole = levels[0]
        hole = functional.max_pool2d(hole[None].to(torch.uint8), 2, ceil_mode=True)[0].bool()
        if min(hole.shape) < SIDE or (~touches(hole)).sum() < FEWEST_SOURCES:
            break
        levels.insert(0, (functional.avg_pool2d(picture, 2, ceil_mode=True), hole))
    return levels


def _weights(patches: Patches, picture: Tensor, match: Tensor) -> Tensor:
    """A patch counts for more if it matches well, and if much of it is observed."""
    distances = patches.distances(picture, match[None])[0]
    usual = distances[:: 1 + len(distances) // 2**16].quantile(0.75)
    quality = (-distances / (2 * usual + 1e-12)).exp().clamp(min=0.02)
    return quality.lerp(torch.tensor(AT_THE_EDGE), patches.known_shares)


def _some_sources(patches: Patches, rng: torch.Generator) -> Tensor | None:
    count = SEARCHED_PAIRS // len(patches.targets)
    if count < FEWEST_SEARCHED:
        return None
    return patches.sources[torch.randperm(len(patches.sources), generator=rng)[:count]].long()


def _peeled(patches: Patches, picture: Tensor, rng: torch.Generator) -> Tensor:
    """The first match. It fills the hole from its edge inwards, as an onion is peeled."""
    depths = depths_of(patches.hole).flatten()
    count = min(max(len(patches.sources) // 2, 1), SEARCHED_PAIRS // len(patches.targets) + 1)
    sources = patches.sources[torch.randperm(len(patches.sources), generator=rng)[:count]].long()
    match = patches.at_random(rng)
    for depth in range(0, int(depths.max()), 1 + int(depths.max()) // 12):
        is_trusted = depths <= depth
        match = patches.searched(picture, is_trusted, sources)
        known = patches.cut(is_trusted[:, None].float(), patches.targets).mean(1)
        picture[~is_trusted] = patches.voted(picture, match, known + 1e-3, 4)[~is_trusted]
    return match


def _refined(patches: Patches, picture: Tensor, match: Tensor, rng: torch.Generator) -> Tensor:
    """Alternate at one size. The hole of the flattened `picture` is filled in place."""
    hole = patches.hole.flatten()
    weights = torch.ones(len(match))
    for index in range(ROUNDS if len(match) < 2 * MOST_TARGETS else LARGE_ROUNDS):
        picture[hole] = patches.voted(picture, match, weights, 2)[hole]
        if index < ROUNDS // 2 and (sources := _some_sources(patches, rng)) is not None:
            found = patches.searched(picture, torch.ones_like(hole), sources)
            is_better = patches.distances(picture, torch.stack([match, found])).argmin(0)
            is_all = len(sources) == len(patches.sources)
            match = found if is_all else found.where(is_better[:, None] == 1, match)
            if is_all:
                weights = _weights(patches, picture, match)
                continue
        match = patches.improved(picture, match, rng)
        weights = _weights(patches, picture, match)
    return match


def _seamless(picture: Tensor, hole: Tensor, voted: Tensor) -> Tensor:
    """The vote in the hole, plus what it misses of the pixels around, which fades inwards.

    The fine part of that fades within a few pixels, and the broad part slowly.
    """
    depths, nearest = map(
        torch.from_numpy, scipy.ndimage.distance_transform_edt(hole.numpy(), return_indices=True)
    )
    is_rim = torch.from_numpy(scipy.ndimage.binary_dilation(hole.numpy())) & ~hole
    missed = (picture - voted).nan_to_num_() * is_rim
    broad = push_pull(missed[None], is_rim.expand_as(missed)[None])[0][:, hole]
    fine = missed[:, nearest[0][hole], nearest[1][hole]] - broad
    inwards = (depths[hole] - 1).float()
    carried = (
        fine * (-inwards / FINE_SEAM).exp() + broad * (-inwards / (BROAD_SEAM * depths.max())).exp()
    )
    completed = picture.clone()
    completed[:, hole] = (voted[:, hole] + carried).clamp_(0, 1)
    return completed


def _completed(picture: Tensor, hole: Tensor, depth: int, rng: torch.Generator) -> Tensor:
    coarser: Patches | None = None
    match = torch.empty(0)
    for level, own_hole in _pyramid(picture, hole, depth):
        stride = min(math.ceil(math.sqrt(int(own_hole.sum()) / MOST_TARGETS)), SIDE // 2 + 1)
        patches = Patches(own_hole, stride)
        flat = level.flatten(1).T.contiguous()
        if coarser is None:
            match = _peeled(patches, flat, rng)
        else:
            halved = (patches.targets + SIDE // 2) // 2 - SIDE // 2
            match = patches.targets + 2 * coarser.offsets_near(match, halved)
            match = match.where(patches.are_sources(match)[:, None], patches.at_random(rng))
        match = _refined(patches, flat, match, rng)
        coarser = patches
    weights = _weights(patches, flat, match)
    voted = patches.voted(flat[:, : len(picture)].contiguous(), match, weights, FINAL_SHARPNESS)
    box = _box(hole, SIDE)
    completed = picture.clone()
    completed[box] = _seamless(picture[box], hole[box], voted.T.view(picture.shape)[box])
    return completed


def _box(hole: Tensor, margin: int) -> tuple[EllipsisType, slice, slice]:
    (top, bottom), (left, right) = (hole.any(x).nonzero()[[0, -1], 0].tolist() for x in (1, 0))
    return (
        ...,
        slice(max(top - margin, 0), bottom + margin),
        slice(max(left - margin, 0), right + margin),
    )


def draw_holes(picture: Tensor, hole: Tensor, rng: torch.Generator) -> Tensor | None:
    """A [channels, H, W] picture with a draw in its [H, W] hole. None if too little lies around."""
    depth = int(depths_of(hole).max())
    box = _box(hole, max(SURROUNDINGS * depth, 12 * SIDE))
    if min(hole[box].shape) < SIDE or (~touches(hole[box])).sum() < FEWEST_SOURCES:
        return None
    drawn = picture.clone()
    drawn[box] = _completed(picture[box], hole[box], depth, rng)
    return drawn
