"""At the pictures' own size: gaps like the real ones, and the interpolation to try on them."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.pictures.upsampling import enlarged, interpolated
from abpkit.signals.processes import PictureProcess
from abpkit.signals.resizing import shrink, with_channels
from abpkit.validation.peers import Peer
from abpkit.validation.withholding import pieces_of_gaps

FEWEST_PIXELS = 2**15
MOST_PIXELS = 5 * 2**20
MOST_PICTURES = 160
MOST_DRAWS = 12
WINDOW = 384
HIDDEN_SHARE = 0.1


@dataclass(frozen=True)
class Trial:
    """A window of a picture, with NaN in its real gaps. hidden: [H, W], what is withheld.

    recovered, generated: what the model made of it, enlarged. covered: where the model saw it.
    """

    picture: Tensor
    hidden: Tensor
    recovered: Tensor
    generated: Tensor
    covered: Tensor

    @property
    def shown(self) -> Tensor:
        return self.picture.masked_fill(self.hidden, torch.nan)


def damaged_pictures(pictures: Iterable[Tensor], shape: tuple[int, ...]) -> dict[int, Tensor]:
    """By their places, some that have gaps and are not of the model's shape, if they are enough."""
    found: dict[int, Tensor] = {}
    n_pixels = 0
    for place, picture in enumerate(itertools.islice(pictures, 4 * MOST_PICTURES)):
        if picture.shape[1:] != shape[1:] and min(picture.shape[1:]) > 1 and picture.isnan().any():
            found[place] = picture
            n_pixels += picture[0].numel()
        if n_pixels > MOST_PIXELS or len(found) == MOST_PICTURES:
            break
    return found if n_pixels >= FEWEST_PIXELS else {}


def make_trials(
    pictures: list[Tensor],
    recover: Callable[[Measurements], tuple[Tensor, Tensor]],
    shape: tuple[int, ...],
    fit: str,
    rng: torch.Generator,
) -> list[Trial]:
    """Withhold some pixels, and run the whole recovery again at the model's shape.

    recover: gives the signals and f(Z) of new examples. fit: how pictures get that shape.
    """
    n_pixels = sum(picture[0].numel() for picture in pictures)
    n_draws = max(1, min(MOST_DRAWS, MOST_PIXELS // n_pixels, MOST_PICTURES // len(pictures)))
    pictures = n_draws * pictures
    withheld = [_gaps_elsewhere(picture.isnan().any(0), rng) for picture in pictures]
    small = [
        with_channels(shrink(picture.masked_fill(hidden, torch.nan), shape[1:], fit), shape[0])
        for picture, hidden in zip(pictures, withheld, strict=True)
    ]
    signals, outputs = recover(Measurements.without(torch.stack(small)))
    stride = math.ceil(n_pixels / MOST_PIXELS / 1.5)
    trials = []
    for picture, hidden, signal, output in zip(pictures, withheld, signals, outputs, strict=True):
        recovered, covered = enlarged(signal, picture, fit)
        layers = picture, hidden, recovered, enlarged(output, picture, fit)[0], covered
        corners = list(itertools.product(*(range(0, side, WINDOW) for side in hidden.shape)))
        for top, left in corners[::stride]:
            window = ..., slice(top, top + WINDOW), slice(left, left + WINDOW)
            if hidden[window].any() and min(hidden[window].shape) > 1:
                trials.append(Trial(*(layer[window].clone() for layer in layers)))
    return trials


def _gaps_elsewhere(gaps: Tensor, rng: torch.Generator) -> Tensor:
    shifts = [int(torch.randint(side, (), generator=rng)) for side in gaps.shape]
    moved = gaps.roll(shifts, (0, 1))
    return pieces_of_gaps(~gaps[None, None], moved[None, None], HIDDEN_SHARE, rng)[0, 0]


def at_withheld(trials: Sequence[Trial], pictures: Iterable[Tensor]) -> Tensor:
    """The [1, 1, values] of some pictures of the trials, at all of their withheld pixels."""
    pairs = zip(trials, pictures, strict=True)
    return torch.cat([picture[:, trial.hidden].flatten() for trial, picture in pairs])[None, None]


def interpolation(trials: Sequence[Trial]) -> Peer:
    """Interpolation as a peer. It fills as `at_withheld` does, and its strength is its length."""

    def path(known: Measurements, lengths: Iterable[float]) -> Iterator[Tensor]:
        for length in lengths:
            yield at_withheld(trials, (interpolated(trial.shown, length) for trial in trials))

    return Peer(
        PictureProcess.baseline, path, PictureProcess.baseline_lengths, PictureProcess.length
    )
