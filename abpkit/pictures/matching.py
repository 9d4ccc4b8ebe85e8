"""Match each patch that touches a hole to a whole patch of the same picture, at one size."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.core.tensors import chunks

SIDE = 7  # Of a patch.
PATCHES_AT_ONCE = 2**13
EVEN_USE = 4.0  # More makes the search spread its choices over more sources.
JUMPS = (1, 3)  # In patches: the neighbours whose offsets are tried.


def touches(hole: Tensor) -> Tensor:
    """For each top left corner of a patch, whether that has a pixel of the [H, W] hole."""
    rows = functional.max_pool2d(hole[None].to(torch.uint8), (1, SIDE), 1)
    return functional.max_pool2d(rows, (SIDE, 1), 1)[0].bool()


@dataclass(frozen=True)
class Patches:
    """A lattice of patches over a [H, W] hole, so many pixels apart.

    A patch is named by its top left corner, as (row, column). A match is one for each target.
    """

    hole: Tensor
    stride: int

    @cached_property
    def is_source(self) -> Tensor:
        return ~touches(self.hole)

    @cached_property
    def sources(self) -> Tensor:
        return self.is_source.nonzero().int()

    @cached_property
    def targets(self) -> Tensor:
        is_on = [torch.arange(side) % self.stride == 0 for side in self.is_source.shape]
        for own in is_on:
            own[-1] = True  # Or the last pixels would be in no patch.
        return (~self.is_source & is_on[0][:, None] & is_on[1]).nonzero()

    @cached_property
    def known_shares(self) -> Tensor:
        """The share of each target's pixels that lie outside the hole."""
        return (~self.hole.flatten()[self.pixels(self.targets)]).float().mean(1)

    def pixels(self, corners: Tensor) -> Tensor:
        """[patches, SIDE²]: their pixels' places in the flattened picture."""
        width = self.hole.shape[1]
        within = (width * torch.arange(SIDE)[:, None] + torch.arange(SIDE)).flatten()
        return (width * corners[:, 0] + corners[:, 1])[:, None] + within

    def cut(self, picture: Tensor, corners: Tensor) -> Tensor:
        """[patches, SIDE² · channels], of a picture that is [H · W, channels]."""
        return picture.index_select(0, self.pixels(corners).flatten()).view(len(corners), -1)

    def at_random(self, rng: torch.Generator) -> Tensor:
        return self.sources[
            torch.randint(len(self.sources), (len(self.targets),), generator=rng)
        ].long()

    def are_sources(self, corners: Tensor) -> Tensor:
        inside = corners.clamp(min=0).minimum(torch.tensor(self.is_source.shape) - 1)
        return (inside == corners).all(1) & self.is_source[inside[:, 0], inside[:, 1]]

    def offsets_near(self, match: Tensor, corners: Tensor) -> Tensor:
        """The offset to its source of a target at or just before each corner, or else zero."""
        cells = -(-self.targets // self.stride)
        table = match.new_zeros(*(cells.amax(0) + 2), 2)
        table[cells[:, 0], cells[:, 1]] = match - self.targets
        wanted = (corners // self.stride).clamp(min=0).minimum(cells.amax(0) + 1)
        return table[wanted[:, 0], wanted[:, 1]]

    def distances(self, picture: Tensor, candidates: Tensor) -> Tensor:
        """The squared ones of the targets from [candidates, targets, 2] sources."""
        found = picture.new_empty(candidates.shape[:2])
        for part in chunks(len(self.targets), 1, PATCHES_AT_ONCE):
            targets = self.cut(picture, self.targets[part])
            for row, sources in zip(found, candidates[:, part], strict=True):
                row[part] = self.cut(picture, sources).sub_(targets).square_().sum(1)
        return found

    def searched(self, picture: Tensor, is_trusted: Tensor, sources: Tensor) -> Tensor:
        """The best of some sources for each target, by those pixels that are trusted.

        Each distance is divided by that source's least, so that a few do not serve all targets.
        """
        theirs, ours = self.cut(picture, sources), self.cut(picture, self.targets)
        weights = self.cut(is_trusted[:, None].expand_as(picture).float(), self.targets)
        distances = (weights * ours.square()).sum(1, keepdim=True) - 2 * (weights * ours) @ theirs.T
        if is_trusted.all():
            distances += theirs.square().sum(1)
            usual = distances.amin(1).median().clamp(min=1e-6)
            distances /= distances.amin(0).clamp(min=0) + usual / EVEN_USE
        else:
            distances += weights @ theirs.square().T
        return sources[distances.argmin(1)].long()

    def improved(self, picture: Tensor, match: Tensor, rng: torch.Generator) -> Tensor:
        """A round of PatchMatch (Barnes et al., 2009): try neighbours' offsets, and some near."""
        steps = self.stride * torch.tensor([[0, 1], [1, 0], [0, -1], [-1, 0]])
        neighbours = (self.targets + jump * step for jump in JUMPS for step in steps)
        tried = [match, *(self.targets + self.offsets_near(match, x) for x in neighbours)]
        for reach in (1, 1, 3, 12):
            tried.append(match + torch.randint(-reach, reach + 1, match.shape, generator=rng))
        candidates = torch.stack([x.where(self.are_sources(x)[:, None], match) for x in tried])
        best = self.distances(picture, candidates).argmin(0)
        return candidates[best, torch.arange(len(match))]

    def voted(self, picture: Tensor, match: Tensor, weights: Tensor, sharpness: float) -> Tensor:
        """At each pixel, the weighted mean of what the sources of its patches have there.

        A patch counts most at its centre. A high `sharpness` leaves each pixel to about one.
        Pixels that are in no target are NaN.
        """
        from_centre = (torch.arange(SIDE) - SIDE // 2).square()
        window = (-(from_centre[:, None] + from_centre).flatten() / SIDE).exp()
        sums = picture.new_zeros(len(picture), picture.shape[1] + 1)
        for part in chunks(len(match), 1, PATCHES_AT_ONCE):
            own = ((weights[part, None] * window) ** sharpness + 1e-30).view(-1, 1)
            values = self.cut(picture, match[part]).view(len(own), -1)
            places = self.pixels(self.targets[part]).flatten()
            sums.index_add_(0, places, torch.cat([own * values, own], 1))
        return sums[:, :-1].div_(sums[:, -1:])
