"""The class in a gap of a map, by a vote of the same pixel's other dates and of its neighbours.

Each sort of voter j has a weight θⱼ, and p(class k) ∝ exp Σⱼ θⱼ nⱼₖ, where nⱼₖ counts its votes for
k. That is McFadden's conditional logit. It is fitted by Newton's method, under borrowed clouds.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.kinds.maps.peers import borrowed_clouds, clear_dates
from abpkit.runtime.seeds import stream

UNSEEN = -1
RANKS = 3  # Of the observed dates on each side, the nearest so many vote.
RINGS = (1, 2, 4)  # In pixels. Eight neighbours vote at each distance.
# The nearer side's dates, the other's, neighbours that were like the pixel, and the rest.
USUAL_WEIGHTS = (3.0, 0.7, 0.4, 2.2, 0.5, 0.3, 0.3, 0.15, 0.08, 0.05, 0.02, 0.01)
RIDGE = 3.0  # Towards those.
NEWTON_STEPS = 12
PRACTISED_CELLS = 20_000
PRACTISED_DATES = 24
CELLS_AT_ONCE = 2**15


@dataclass(frozen=True)
class Labels:
    """One channel's. maps: [dates, height, width], each a class from 0 or UNSEEN. days: [dates]."""

    maps: Tensor
    days: Tensor
    n_classes: int

    def _along_time(
        self, date: int, pixels: Tensor, side: int, ranks: int
    ) -> tuple[Tensor, Tensor]:
        """The [pixels, ranks] nearest labels on one side of a date, and the days to the first."""
        flat = self.maps.flatten(1)
        found = torch.full((len(pixels), ranks), UNSEEN)
        waits = torch.full((len(pixels),), torch.inf)
        counts = torch.zeros_like(pixels)
        wanting = torch.arange(len(pixels))
        for other in range(date + side, len(flat) if side > 0 else -1, side):
            labels = flat[other, pixels[wanting]].long()
            own = wanting[labels != UNSEEN]
            found[own, counts[own]] = labels[labels != UNSEEN]
            waits[own] = waits[own].clamp(max=float(abs(self.days[other] - self.days[date])))
            counts[own] += 1
            wanting = wanting[counts[wanting] < ranks]
            if not len(wanting):
                break
        return found, waits

    def in_time(self, date: int, pixels: Tensor, ranks: int = 1) -> Tensor:
        """[pixels, 2 · ranks]: the labels on the side of the nearest date, and on the other."""
        (past, since), (future, until) = (self._along_time(date, pixels, x, ranks) for x in (-1, 1))
        return torch.cat([past, future], 1).where(
            (since <= until)[:, None], torch.cat([future, past], 1)
        )

    def _neighbours(self, pixels: Tensor) -> Tensor:
        """[pixels, rings · 8]: their places. Beyond an edge, it is the edge's."""
        height, width = self.maps.shape[1:]
        steps = torch.cartesian_prod(*2 * [torch.arange(-1, 2)])
        offsets = (torch.tensor(RINGS)[:, None, None] * steps[steps.any(1)]).flatten(0, 1)
        rows = (pixels[:, None] // width + offsets[:, 0]).clamp(0, height - 1)
        return rows * width + (pixels[:, None] % width + offsets[:, 1]).clamp(0, width - 1)

    def votes(self, date: int, pixels: Tensor) -> Tensor:
        """The counts n, as [pixels, classes, sorts]."""
        own = self.in_time(date, pixels, RANKS)
        places = self._neighbours(pixels)
        beside = self.maps[date].flatten()[places].long()
        distinct, back = places[beside != UNSEEN].unique(return_inverse=True)
        theirs = torch.full_like(beside, UNSEEN)
        theirs[beside != UNSEEN] = self.in_time(date, distinct)[back, 0]
        rings = torch.arange(len(RINGS)).repeat_interleave(8)
        sorts_beside = 2 * RANKS + rings + len(RINGS) * (theirs != own[:, :1])
        sorts = torch.cat([torch.arange(2 * RANKS).expand_as(own), sorts_beside], 1)
        labels = torch.cat([own, beside], 1)
        n_sorts = len(USUAL_WEIGHTS)
        counts = torch.zeros(len(pixels), self.n_classes * n_sorts)
        counts.scatter_add_(1, labels.clamp(min=0) * n_sorts + sorts, (labels != UNSEEN).float())
        return counts.view(len(pixels), self.n_classes, n_sorts)


def practice_votes(labels: Labels, seed: int) -> tuple[Tensor, Tensor]:
    """The votes at some observed cells, with their dates clouded over, and those cells' classes."""
    seen = (labels.maps != UNSEEN)[:, None]
    rng = stream(seed, "classes")
    dates = clear_dates(seen, rng)[:PRACTISED_DATES]
    hidden = borrowed_clouds(seen, dates, rng, heavy=0.25)[:, 0]
    votes = [torch.empty(0, labels.n_classes, len(USUAL_WEIGHTS))]
    truth = [torch.empty(0, dtype=torch.long)]
    for date in dates.tolist():
        pixels = hidden[date].flatten().nonzero()[:, 0]
        pixels = pixels[:: 1 + len(pixels) * len(dates) // PRACTISED_CELLS]
        clear = labels.maps[date].clone()
        labels.maps[date].masked_fill_(hidden[date], UNSEEN)
        votes.append(labels.votes(date, pixels))
        labels.maps[date] = clear
        truth.append(clear.flatten()[pixels].long())
    return torch.cat(votes), torch.cat(truth)


class Vote(nn.Module):
    """weights: θ, as [channels, sorts]."""

    weights: Tensor

    def __init__(self, n_channels: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.tensor(USUAL_WEIGHTS).repeat(n_channels, 1))

    def fit(self, channel: int, votes: Tensor, truth: Tensor) -> None:
        usual = torch.tensor(USUAL_WEIGHTS)
        weights = torch.zeros_like(usual)  # From there, Newton's steps do not overshoot.
        observed = votes[torch.arange(len(votes)), truth].sum(0)
        for _ in range(NEWTON_STEPS):
            chances = (votes @ weights).softmax(1)[..., None]
            expected = (chances * votes).sum(1)
            deviations = ((votes - expected[:, None]) * chances.sqrt()).flatten(0, 1)
            curvature = deviations.T @ deviations + RIDGE * torch.eye(len(usual))
            gradient = observed - expected.sum(0) - RIDGE * (weights - usual)
            weights += torch.linalg.solve(curvature, gradient)
        self.weights[channel] = weights

    def likeliest(self, channel: int, labels: Labels, date: int, pixels: Tensor) -> Tensor:
        """[3, pixels]: the likeliest class, the next, and the chance that the first is wrong."""
        found = []
        for part in pixels.split(CELLS_AT_ONCE):
            scores = labels.votes(date, part) @ self.weights[channel].cpu()
            chances, classes = functional.pad(scores, (0, 1), value=-1e9).softmax(1).topk(2)
            found.append(
                torch.stack([*classes.T.clamp(max=labels.n_classes - 1), 1 - chances[:, 0]])
            )
        return torch.cat(found, 1)
