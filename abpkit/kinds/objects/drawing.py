"""Whether holes get a draw or the mean, and the verdict on a draw."""

import itertools
import logging
import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.store import Store
from abpkit.methods.validating import Verdict
from abpkit.pictures.holes import DEEP, depths_of, draw_holes, holes_of
from abpkit.pictures.medium import PictureSet
from abpkit.pictures.upsampling import FREE_LENGTH, interpolated
from abpkit.signals.processes import PictureProcess
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence
from abpkit.validation.scoring import BEST_PSNR, HELD_BACK

FEWEST_ALIGNED = 12  # Pictures. From fewer, no object can be learned.
MOST_UNLIKE = 300  # From more, one can be learned even if they are not aligned.
ALIGNED = 0.15  # The share of the variance within pictures that their mean explains.
LOOKED_AT = 24
SHALLOW_SHARE = 0.25  # Of the gaps. Shallow holes that are fewer are where scratches meet.
TRIED_PICTURES = 3
TRIED_DEPTH = 24  # In pixels, at most.
WINDOW = 8  # In such depths.

log = logging.getLogger("abpkit")


def _are_aligned(store: Store) -> bool:
    known = store.on_host(slice(None))
    values = known.values.where(known.observed, torch.nan)
    values = values - values.nanmean((2, 3), keepdim=True)
    left = (values - values.nanmean(0)).square().nanmean() * len(values) / (len(values) - 1)
    return bool(left < (1 - ALIGNED) * values.square().nanmean())


def _depth(picture: Tensor) -> int:
    return int(depths_of(picture.isnan().any(0)).max())


def _have_holes(pictures: Iterable[Tensor], least_share: float) -> bool:
    in_holes = in_gaps = 0
    for picture in pictures:
        if _depth(picture) >= 2 * DEEP:
            return True
        gaps = picture.isnan().any(0)
        in_holes += int(holes_of(gaps).sum())
        in_gaps += int(gaps.sum())
    return in_holes > least_share * in_gaps


def chosen_fill(wish: str, pictures: PictureSet, store: Store) -> str:
    """The value of `--fill` that suits some pictures. It says which, and why."""
    some = itertools.islice(pictures.at_own_size(), LOOKED_AT)
    if not (pictures.missing and _have_holes(some, SHALLOW_SHARE if wish == "auto" else 0)):
        log.info("The gaps are narrow enough to interpolate, so each gets its mean.")
        return "mean"
    count = store.shard.total
    reason = ""
    if wish == "auto" and pictures.source.coding.raw:
        reason = "These are measurements"
    elif (
        wish == "auto" and count >= FEWEST_ALIGNED and (count > MOST_UNLIKE or _are_aligned(store))
    ):
        reason = "There are enough like pictures to learn from"
    if reason:
        log.info(f"{reason}, so each hole gets its mean. For a sharp guess, add --fill draw.")
        return "mean"
    log.info("Each hole gets a draw from its picture's own patches. For a blur, add --fill mean.")
    return "draw"


def _trial(picture: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor] | None:
    """A window of a picture, and a square in it that is clear of real gaps."""
    is_gap = picture.isnan().any(0)
    depths = depths_of(functional.pad(~is_gap, (1, 1, 1, 1)))[1:-1, 1:-1]
    depth = min(_depth(picture), TRIED_DEPTH, int(depths.max()) - 2)
    if depth < DEEP // 2:
        return None
    offered = (depths > depth + 1).nonzero()
    row, column = offered[torch.randint(len(offered), (), generator=rng)].tolist()
    square = torch.zeros_like(is_gap)
    square[row - depth : row + depth, column - depth : column + depth] = True
    reach = WINDOW * depth // 2
    down, across = (slice(max(x - reach, 0), x + reach) for x in (row, column))
    return picture[:, down, across], square[down, across]


def _gradient(picture: Tensor, square: Tensor) -> float:
    inside = picture.where(square, torch.nan)
    return sum(float(inside.diff(dim=axis).abs().nansum()) for axis in (1, 2))


def _psnr(errors: Tensor) -> float:
    return min(-10 * math.log10(float(errors.square().mean()) + 1e-300), BEST_PSNR)


def verdict_on_draws(pictures: Iterable[Tensor], rng: torch.Generator) -> Verdict | None:
    """Cut a hole where the truth is known. A draw is judged by its detail, beside its error."""
    values = []
    gradients = torch.zeros(3)
    with_holes = (picture for picture in pictures if _depth(picture) >= DEEP)
    for picture in itertools.islice(with_holes, TRIED_PICTURES):
        if (trial := _trial(picture, rng)) is None:
            continue
        truth, square = trial
        shown = truth.masked_fill(square, torch.nan)
        drawn = draw_holes(shown.nan_to_num(), shown.isnan().any(0), rng)
        if drawn is not None:
            each = truth, drawn, interpolated(shown, FREE_LENGTH)
            values.append(torch.stack([own[:, square].flatten() for own in each]))
            gradients += torch.tensor([_gradient(own, square) for own in each])
    if not values:
        return None
    truth, ours, theirs = torch.cat(values, 1)
    own, peers = ((float((x - truth).abs().mean()), _psnr(x - truth)) for x in (ours, theirs))
    detail, peers_detail = ((gradients[1:] + 1e-6) / (gradients[0] + 1e-6)).tolist()
    peer = PictureProcess.baseline
    scores = Evaluation(
        HELD_BACK,
        len(values),
        *own,
        *own,
        peer,
        *peers,
        detail=detail,
        baseline_detail=peers_detail,
    )
    return scores, Evidence(truth[::8], ours[::8], {peer: peers[0]}, torch.empty(0))
