"""The method for a sound whose gaps are wanted: Janssen's, and draws where that cannot reach."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds.sounds.janssen import Cluster
from abpkit.kinds.sounds.mending import (
    LONGEST_PREDICTED,
    Mender,
    Texture,
    may_be_drawn,
    two_sided_prediction,
)
from abpkit.kinds.sounds.method import SoundMethod
from abpkit.kinds.sounds.prediction import runs_of
from abpkit.kinds.sounds.schema import SoundOptions, SoundSchema, joined
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import Budget
from abpkit.learning.single_step import SingleStep
from abpkit.learning.stage import Stage
from abpkit.learning.start import Guesses
from abpkit.methods.method import Method, Preview, Recover, Rows
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.run import Run
from abpkit.methods.summarising import summarise
from abpkit.methods.validating import Verdict, verdict_on
from abpkit.model.observation import Observation
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpWarning
from abpkit.runtime.limits import check_output
from abpkit.runtime.progress import Report, unreported
from abpkit.runtime.seeds import derive_seed
from abpkit.validation.judging import Judge
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.withholding import Withheld

PEER = "two-sided linear prediction"
PEER_ORDERS = (256, 512, 1024, 2048)  # At 44.1 kHz.
FEWEST_WITHHELD, MOST_WITHHELD = 8, 200  # Gaps.
WITHHELD_SAMPLES = 4000  # More than the fewest gaps are withheld until they have so many.
APART = 2.0  # A withheld gap lies at least so many of its lengths from any other.
TRIES = 30

log = logging.getLogger("abpkit")


def one_thread() -> AbstractContextManager[object]:
    """Burg's method takes thousands of short dot products, which more threads only slow down."""
    import scipy.linalg  # noqa: F401  Its library must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    return cast(AbstractContextManager[object], threadpool_limits(1, "blas"))


def _as_segments(sound: Iterable[Array], like: Tensor) -> Tensor:
    whole = torch.from_numpy(np.stack(list(sound))).to(like)
    return whole.unflatten(1, (len(like), -1)).movedim(1, 0)


def _channels(known: Measurements) -> Array:
    return joined(known.values.where(known.observed, torch.nan)).cpu().numpy()


def _wanted(known: Measurements, judged: Tensor | None) -> Array:
    return joined(~known.observed if judged is None else judged).cpu().numpy()


def like_its_gaps(store: Store, share: float, rng: torch.Generator, rate: int) -> Withheld:
    """Gaps of the real ones' lengths and channels, elsewhere. None is too long to predict."""
    known = store.on_host(slice(None))
    is_gap = np.isnan(_channels(known))
    is_taken = np.asarray(is_gap.any(0))
    gaps = runs_of(is_taken)
    hidden = np.zeros_like(is_gap)
    draws = np.random.default_rng(int(torch.randint(2**31, (), generator=rng)))
    for count, (first, last) in enumerate(draws.choice(gaps, MOST_WITHHELD) if len(gaps) else ()):
        if count >= FEWEST_WITHHELD and hidden.sum() >= WITHHELD_SAMPLES:
            break
        length = min(last - first, round(LONGEST_PREDICTED * rate / 2), len(is_taken) // 50)
        margin = round(APART * length) + 1
        for start in draws.integers(
            margin, max(len(is_taken) - length - margin, margin + 1), TRIES
        ):
            if not is_taken[start - margin : start + length + margin].any():
                is_taken[start : start + length] = True
                hidden[is_gap[:, first], start : start + length] = True
                break
    return Withheld(torch.arange(len(store)), _as_segments(hidden, known.observed))


class RepairMethod(Method[SoundOptions, SoundSchema]):
    """Each gap has models of its own, so nothing is kept of them. A texture may have a network."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.sound_model = SoundMethod(run)
        self.has_latents = run.schema.needs_a_network

    def problem(self, store: Store, observation: Observation) -> Problem:
        problem = self.sound_model.problem(store, observation)
        if problem.complete:
            return problem
        withhold = partial(like_its_gaps, rate=self.run.schema.rate)
        return replace(problem, peers=[self._peer()], withhold=withhold, beyond_peers=self._long)

    def _long(self, known: Measurements) -> Tensor:
        """The gaps that stay ours even if the peer wins, as it would let them fade."""
        schema = self.run.schema
        each = (may_be_drawn(x, schema.rate, schema.is_a_texture) for x in _channels(known))
        return _as_segments(each, known.observed)

    def _peer(self, judged: Tensor | None = None) -> Peer:
        """It fills all gaps, or only those that are `judged`."""
        rate = self.run.schema.rate

        def path(known: Measurements, orders: Iterable[float]) -> Iterator[Tensor]:
            pairs = list(zip(_channels(known), _wanted(known, judged), strict=True))
            for order in orders:
                with one_thread():
                    filled = [two_sided_prediction(*pair, rate, int(order)) for pair in pairs]
                yield _as_segments(filled, known.values)

        return Peer(PEER, path, PEER_ORDERS, usual=1024, needs_all=True)

    def stages(self, split: Split) -> Iterator[Stage]:
        if self.run.schema.needs_a_network:
            shown = self.sound_model.problem(split.shown.store, split.shown.observation)
            yield from self.sound_model.stages(replace(split, shown=shown))
            return
        yield Stage(self._as_noise(split.shown), self.run.schedule(MAIN, Budget(updates=1)))

    def _as_noise(self, problem: Problem) -> SingleStep:
        """The step that learns the spectrum, so that a sample can be noise of the same."""
        store = problem.store
        first = store[:1]

        def generate() -> Tensor:
            guesses = Guesses(store, [slice(0, 1)], problem.plain, store.size)
            summarise(self.run, guesses, self.sound_model.units(problem, guesses))
            return torch.zeros_like(first.values)

        return SingleStep(generate, partial(self.sound_model.fit_grain, first))

    def _texture(self, channel: int) -> Texture | None:
        def grow(length: int, draws: np.random.Generator) -> Array:
            rng = torch.Generator().manual_seed(int(draws.integers(2**31)))
            made = self.sound_model.synthesizer(Order()).grow([length], rng, False)
            return made[channel].double().numpy()

        return grow if self.run.schema.needs_a_network else None

    def _estimate(
        self, known: Measurements, seed: int, report: Report, judged: Tensor | None = None
    ) -> Estimate:
        """That of all gaps, or the bare predictions of those that are `judged`."""
        schema = self.run.schema
        may_draw = judged is None
        wanted = _wanted(known, judged)
        channels = _channels(known)
        menders = []
        for index, sound in enumerate(channels):
            own_report = partial(_report_part, report, index, len(channels))
            menders.append(Mender(sound, schema.rate, schema.is_a_texture, self._texture(index)))
            with one_thread():
                menders[-1].fit(wanted[index], own_report)

        def completed(key: int, drawn: Iterable[list[Cluster]], widening: float = 1) -> Tensor:
            # Every channel has the same random numbers, so that a stereo draw is not diffuse.
            each = (
                mender.filled(own, np.random.default_rng(derive_seed(seed, "draw", key)), widening)
                for mender, own in zip(menders, drawn, strict=True)
            )
            return known.values.where(known.observed, _as_segments(each, known.values))

        def draws(count: int) -> Iterator[Tensor]:
            every = [list(mender.fitted) for mender in menders]
            return (completed(1 + n, every, self.run.calibration.spread) for n in range(count))

        faded = [mender.faded() if may_draw else [] for mender in menders]
        n_drawn = max(len(own) + len(x.long) for own, x in zip(faded, menders, strict=True))
        if may_draw and n_drawn:
            log.info(
                f"{n_drawn:,} of the gaps cannot be predicted, and get a draw of the right "
                "loudness. The verdict is on predictions alone."
            )
        mean = completed(0, faded)
        latents = self.model.latents.new_zeros(len(mean), *self.model.latents.shape[1:])
        return Estimate(mean, latents, mean, mean.new_zeros(len(mean)), draws)

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        def recover(rows: Rows, report: Report) -> Estimate:
            return self._estimate(problem.store[rows], seed, report)

        return recover

    def validate(self, split: Split) -> Verdict | None:
        def estimate(judge: Judge) -> Estimate:
            judged = judge.held.observed
            return self._estimate(judge.known, self.run.settings.seed, unreported, judged)

        if split.judge:
            shown = replace(split.shown, peers=[self._peer(split.judge.held.observed)])
            split = replace(split, shown=shown)
        return verdict_on(self.run, split, estimate)

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        if self.run.schema.needs_a_network:
            return self.sound_model.sample(order, rng)
        message = "This model only mended gaps, so its samples are noise. Use abp train."
        warnings.warn(message, AbpWarning, stacklevel=1)
        length = max(1, round((order.seconds or 10) * self.run.schema.rate))
        shape = order.count or 1, self.run.record.shape[0], length
        check_output(*shape)
        sounds = torch.zeros(shape, device=self.model.runtime.device)
        self.sound_model.add_detail(sounds, rng)
        return Sampled(sounds.cpu().mT.numpy(), sounds.cpu())

    def preview(self, problem: Problem) -> Preview:
        return Preview(torch.arange(1))


def _report_part(report: Report, index: int, count: int, share: float) -> None:
    report((index + share) / count)
