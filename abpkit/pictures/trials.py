"""At the pictures' own size: gaps like the real ones, and the interpolation to try on them."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import EllipsisType

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.pictures.upsampling import enlarged, interpolated
from abpkit.signals.processes import PictureProcess
from abpkit.signals.resizing import shrink, with_channels
from abpkit.validation.lead import gap_numbers
from abpkit.validation.peers import Peer
from abpkit.validation.withholding import pieces_of_gaps, spaced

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


Masks = list[tuple[int, Tensor]]  # Each picture's place, and the [H, W] pixels to hide in it.
# From the places of some pictures, and their measurements, to their signals and their f(Z).
Recover = Callable[[list[int], Measurements], tuple[Tensor, Tensor]]


def masks_for(pictures: dict[int, Tensor], most_pixels: int, rng: torch.Generator) -> Masks:
    """Gaps like each picture's own, in evenly spaced windows of about so many pixels in all."""
    n_pixels = sum(picture[0].numel() for picture in pictures.values())
    windows = [(place, x) for place, picture in pictures.items() for x in _windows(picture)]
    chosen = windows[:: math.ceil(n_pixels / most_pixels)]
    masks = []
    for place, own in itertools.groupby(chosen, lambda pair: pair[0]):
        offered = _gaps_elsewhere(pictures[place].isnan().any(0), rng)
        hidden = torch.zeros_like(offered)
        # A few scratches miss most windows of a large picture.
        crossed = [window for window in _windows(pictures[place]) if offered[window].any()]
        for index in spaced(len(crossed), len(list(own))).tolist():
            hidden[crossed[index]] = offered[crossed[index]]
        masks.append((place, hidden))
    return masks


def teaching_masks(pictures: dict[int, Tensor], rng: torch.Generator) -> Masks:
    """Several masks for each picture, if the pictures are few and small."""
    n_pixels = sum(picture[0].numel() for picture in pictures.values())
    n_draws = max(1, min(MOST_DRAWS, MOST_PIXELS // n_pixels, MOST_PICTURES // len(pictures)))
    return [mask for _ in range(n_draws) for mask in masks_for(pictures, MOST_PIXELS, rng)]


def without(pictures: dict[int, Tensor], masks: Masks) -> dict[int, Tensor]:
    """The pictures, with NaN also under their masks."""
    return pictures | {n: pictures[n].masked_fill(hidden, torch.nan) for n, hidden in masks}


def at_the_models_size(picture: Tensor, shape: tuple[int, ...], fit: str) -> Tensor:
    return with_channels(shrink(picture, shape[1:], fit), shape[0])


def make_trials(
    pictures: dict[int, Tensor], masks: Masks, recover: Recover, shape: tuple[int, ...], fit: str
) -> list[Trial]:
    """Hide some pixels, and run the whole recovery again at the model's shape."""
    small = [
        at_the_models_size(pictures[place].masked_fill(hidden, torch.nan), shape, fit)
        for place, hidden in masks
    ]
    places = [place for place, _ in masks]
    signals, outputs = recover(places, Measurements.without(torch.stack(small)))
    trials = []
    for (place, hidden), signal, output in zip(masks, signals, outputs, strict=True):
        picture = pictures[place]
        hidden = hidden & ~picture.isnan().any(0)
        recovered, covered = enlarged(signal, picture, fit)
        layers = picture, hidden, recovered, enlarged(output, picture, fit)[0], covered
        for window in _windows(picture):
            if hidden[window].any() and min(hidden[window].shape) > 1:
                trials.append(Trial(*(layer[window].clone() for layer in layers)))
    return trials


def _windows(picture: Tensor) -> list[tuple[EllipsisType, slice, slice]]:
    corners = itertools.product(*(range(0, side, WINDOW) for side in picture.shape[1:]))
    return [(..., slice(top, top + WINDOW), slice(left, left + WINDOW)) for top, left in corners]


def _gaps_elsewhere(gaps: Tensor, rng: torch.Generator) -> Tensor:
    shifts = [int(torch.randint(side, (), generator=rng)) for side in gaps.shape]
    moved = gaps.roll(shifts, (0, 1))
    return pieces_of_gaps(~gaps[None, None], moved[None, None], HIDDEN_SHARE, rng)[0, 0]


def at_withheld(trials: Sequence[Trial], pictures: Iterable[Tensor]) -> Tensor:
    """The [1, 1, values] of some pictures of the trials, at all of their withheld pixels."""
    pairs = zip(trials, pictures, strict=True)
    return torch.cat([picture[:, trial.hidden].flatten() for trial, picture in pairs])[None, None]


def gaps_of(trials: Sequence[Trial]) -> Tensor:
    """For each value that `at_withheld` gives, the number of its gap."""
    numbers = (
        (len(trials) * gap_numbers(trial.hidden[None, None])[0] + index).expand_as(trial.picture)
        for index, trial in enumerate(trials)
    )
    return at_withheld(trials, numbers)


def interpolation(trials: Sequence[Trial]) -> Peer:
    """Interpolation as a peer. It fills as `at_withheld` does, and its strength is its length."""

    def path(known: Measurements, lengths: Iterable[float]) -> Iterator[Tensor]:
        for length in lengths:
            yield at_withheld(trials, (interpolated(trial.shown, length) for trial in trials))

    return Peer(
        PictureProcess.baseline, path, PictureProcess.baseline_lengths, PictureProcess.length
    )
