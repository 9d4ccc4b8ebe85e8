"""Learn and validate, at the pictures' own size, how their gaps are filled there.

Some observed pixels are hidden under gaps like the real ones, and the whole recovery is run again.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.media.pictures.resizing import shrink, with_channels
from abpkit.recovery.evaluation import Evaluation
from abpkit.recovery.processes import PictureProcess
from abpkit.recovery.recoverer import Recovery, Tick
from abpkit.recovery.refinement import Neighbourhoods, Refinement
from abpkit.recovery.summary import Summary
from abpkit.recovery.upsampling import Upsampler, along_edges, enlarged, first_guess

FEWEST_PIXELS, MOST_PIXELS = 2**15, 5 * 2**20
MOST_PICTURES, MOST_DRAWS = 160, 12
WINDOW, HIDDEN_SHARE, JUDGED_ONE_IN = 384, 0.1, 8


class ObjectSummary(Summary):
    def __init__(self) -> None:
        super().__init__()
        self.upsampler = Upsampler()


@dataclass(frozen=True)
class Trial:
    """A window of a picture, with NaN in its real gaps. hidden: [H, W], what is held back."""

    picture: Tensor
    hidden: Tensor
    recovered: Tensor
    generated: Tensor
    covered: Tensor

    @property
    def shown(self) -> Tensor:
        return self.picture.masked_fill(self.hidden, torch.nan)

    def kriged(self, guided: bool) -> Tensor:
        around = first_guess(self.shown, self.recovered if guided else None, self.covered)
        return along_edges(self.shown, around, guided)

    def errors(self, filled: Tensor) -> Tensor:
        return (self.picture - filled)[:, self.hidden].T


def _like_the_gaps(gaps: Tensor, rng: torch.Generator) -> Tensor:
    """The gaps again somewhere else, and thinned in pieces of their own size if they are many."""
    shifts = [int(torch.randint(side, (), generator=rng)) for side in gaps.shape]
    offered = gaps.roll(shifts, (0, 1)) & ~gaps
    edges = sum(int(gaps.diff(dim=axis).sum()) for axis in (0, 1))
    piece = max(round(2 * int(gaps.sum()) / max(edges, 1)), 1)
    chance = torch.rand(1, 1, *(math.ceil(side / piece) for side in gaps.shape), generator=rng)
    chance = functional.interpolate(chance, tuple(gaps.shape))[0, 0]
    return offered & (chance * offered.sum() < HIDDEN_SHARE * (~gaps).sum())


@dataclass(frozen=True)
class FullSize:
    """recover: new examples at the model's `shape`. fit: how pictures are brought to that."""

    upsampler: Upsampler
    recover: Callable[[Measurements], Recovery]
    shape: tuple[int, ...]
    fit: str
    rng: torch.Generator

    def _damaged(self, pictures: Iterable[Tensor]) -> list[Tensor]:
        found, pixels = [], 0
        for picture in itertools.islice(pictures, 4 * MOST_PICTURES):
            if (
                picture.shape[1:] != self.shape[1:]
                and min(picture.shape[1:]) > 1
                and picture.isnan().any()
            ):
                found.append(picture)
                if (pixels := pixels + picture[0].numel()) > MOST_PIXELS or len(
                    found
                ) == MOST_PICTURES:
                    break
        return found if pixels >= FEWEST_PIXELS else []

    def _trials(self, pictures: list[Tensor]) -> Iterator[Trial]:
        pixels = sum(picture[0].numel() for picture in pictures)
        draws = max(1, min(MOST_DRAWS, MOST_PIXELS // pixels, MOST_PICTURES // len(pictures)))
        pairs = [
            (x, _like_the_gaps(x.isnan().any(0), self.rng)) for _ in range(draws) for x in pictures
        ]
        small = [
            shrink(x.masked_fill(hidden, torch.nan), self.shape[1:], self.fit)
            for x, hidden in pairs
        ]
        known = Measurements.without(torch.stack([with_channels(x, self.shape[0]) for x in small]))
        recovery = self.recover(known).to("cpu")
        for (picture, hidden), signal, output in zip(
            pairs, recovery.signals, recovery.generated, strict=True
        ):
            (recovered, covered), generated = (
                enlarged(signal, picture, self.fit),
                enlarged(output, picture, self.fit)[0],
            )
            corners = list(itertools.product(*(range(0, side, WINDOW) for side in hidden.shape)))
            for top, left in corners[:: math.ceil(pixels / MOST_PIXELS / 1.5)]:
                window = ..., slice(top, top + WINDOW), slice(left, left + WINDOW)
                if hidden[window].any() and min(hidden[window].shape) > 1:
                    yield Trial(
                        *(
                            x[window].clone()
                            for x in (picture, hidden, recovered, generated, covered)
                        )
                    )

    def learn(self, pictures: Iterable[Tensor], tick: Tick) -> Evaluation | None:
        """None if the pictures have the model's size, or too few pixels to learn from."""
        self.upsampler.refinement, self.upsampler.guided = Refinement(), torch.tensor(True)
        trials = list(self._trials(damaged)) if (damaged := self._damaged(pictures)) else []
        judged, taught = (
            trials[::JUDGED_ONE_IN],
            [x for n, x in enumerate(trials) if n % JUDGED_ONE_IN],
        )
        if not taught:
            return None
        fills = {guided: [trial.kriged(guided) for trial in judged] for guided in (True, False)}
        errors = {guided: _scores(judged, filled)[0] for guided, filled in fills.items()}
        guided = errors[True] < errors[False]
        refinement = self._refinement(taught, guided, tick)
        refined = [
            refinement(x, trial.shown.isnan())
            for trial, x in zip(judged, fills[guided], strict=True)
        ]
        if _scores(judged, refined)[0] < errors[guided]:
            self.upsampler.refinement, fills[guided] = refinement, refined
        self.upsampler.guided.fill_(guided)
        baseline = [_interpolated(trial.shown) for trial in judged]
        return Evaluation(
            "held-back values",
            min(len(judged), len(damaged)),
            *_scores(judged, fills[guided]),
            *_scores(judged, [trial.generated for trial in judged]),
            PictureProcess.baseline,
            *_scores(judged, baseline),
            generator_gain=1 - errors[guided] / errors[False] if errors[False] else 0.0,
        )

    def _refinement(self, taught: list[Trial], guided: bool, tick: Tick) -> Refinement:
        gaps, errors, refinement = [], [], Refinement()
        for index, trial in enumerate(taught):
            filled = with_channels(trial.kriged(guided), self.shape[0])
            gaps.append(Neighbourhoods.of(filled, trial.shown.isnan().any(0), trial.hidden))
            errors.append((with_channels(trial.picture, self.shape[0]) - filled)[:, trial.hidden].T)
            tick(index / len(taught) / 2)
        for done in refinement.fit(Neighbourhoods.join(gaps), torch.cat(errors), self.rng):
            tick((1 + done) / 2)
        return refinement


def _interpolated(picture: Tensor) -> Tensor:
    process, known = PictureProcess(), Measurements.without(picture[None])
    around = picture.nanmean((1, 2), keepdim=True).nan_to_num(process.level).expand_as(known.values)
    return process.inpaint(known, around, process.length)[0].clamp(0, 1)


def _scores(trials: list[Trial], fills: list[Tensor]) -> tuple[float, float]:
    """Mean absolute error, and PSNR."""
    errors = torch.cat([trial.errors(x).flatten() for trial, x in zip(trials, fills, strict=True)])
    return float(errors.abs().mean()), -10 * math.log10(float(errors.square().mean()) + 1e-20)
