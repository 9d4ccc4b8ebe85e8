"""The paper's dynamic model for a log: a vector autoregression of the rows' states."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from abpkit.columns.ordering.options import LogOptions
from abpkit.columns.plots import plot_gaps, plot_histograms
from abpkit.columns.typical import Typical
from abpkit.columns.validating import tying, variables_of
from abpkit.core.loop import Trainer, Visit
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.data.units import UNBOUNDED, Units
from abpkit.kinds.timeseries import peers, spreads, structure, withholding
from abpkit.kinds.timeseries.blending import Blend
from abpkit.kinds.timeseries.grid import Grid
from abpkit.kinds.timeseries.layout import Layout, Standardisation
from abpkit.kinds.timeseries.levels import levels_of
from abpkit.kinds.timeseries.plots import stretches_with_gaps
from abpkit.kinds.timeseries.schema import LogSchema
from abpkit.kinds.timeseries.smoothed import Smoothed
from abpkit.kinds.timeseries.state import State
from abpkit.kinds.timeseries.steps import PathSteps, posterior_of
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import Budget
from abpkit.learning.stage import Stage
from abpkit.learning.start import Guesses
from abpkit.methods.method import Method, Preview, Recover, Rows
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.plots import Plot, Shown
from abpkit.methods.run import Run
from abpkit.methods.summarising import summarise
from abpkit.methods.validating import Verdict, verdict_on
from abpkit.model.autoregression import AutoregressivePrior
from abpkit.model.observation import Observation
from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Report, unreported
from abpkit.validation.calibration import DETERMINED, spread_of
from abpkit.validation.judging import Judge, Metric
from abpkit.validation.peers import Peer
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.withholding import nothing, spaced

USUAL_EPOCHS = 3
ITERATIONS = 40  # Of conjugate gradients, at most.
SPREAD_DRAWS = 12
CALIBRATING_VALUES = 2**19  # Of a larger log, only some stretches are drawn for that.
CALIBRATING_STRETCHES = 4


class LogMethod(Method[LogOptions, LogSchema]):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.timeline = self.run.schema.timeline
        self.means_and_modes = run.keep("", Typical())
        self.scaling = run.keep("scaling.", Standardisation())
        n_stations = max(len(self.timeline.stations), 1)
        n_numbers = self.state.features.n_numbers
        n_indicators = len(self.state) - n_numbers
        self.block_sizes = structure.block_sizes(n_stations * n_numbers, n_stations * n_indicators)
        prior = self.model.prior
        if not isinstance(prior, AutoregressivePrior):
            raise AbpError(f"--prior {run.settings.prior}: a time series needs abpkit's own var.")
        self.processes = prior.extend(sum(map(len, self.block_sizes)))

    @property
    def state(self) -> State:
        return State.of(self.model.observation)

    @property
    def period(self) -> int:
        return int(self.scaling.period)

    def _layout(self, known: Measurements) -> Layout:
        return Layout(known, self.timeline, self.state, self.scaling, self.means_and_modes.typical)

    def problem(self, store: Store, observation: Observation) -> Problem:
        def linear(known: Measurements) -> Tensor:
            layout = self._layout(known)
            return layout.rows(layout.straight_lines())

        def seasonal(known: Measurements, strengths: Iterable[float]) -> Iterator[Tensor]:
            layout = self._layout(known)
            lines = peers.seasonal_lines(
                layout.paths(), layout.grid.times, self.period or 1, strengths
            )
            return (layout.rows(layout.with_even_rates(own)) for own in lines)

        like_its_gaps = partial(withholding.like_its_gaps, timeline=self.timeline)
        schema = self.run.schema
        metric = Metric(
            observation,
            difference=State.of(observation).likelihood.difference,
            variables=variables_of(schema.recoding, schema.units),
            gaps=partial(withholding.gap_starts, timeline=self.timeline),
        )
        complete = store.masks is None
        has_results = not complete or observation.sensor.finds_gaps
        return Problem(
            store,
            metric,
            [
                Peer.simple(peers.LINEAR, linear, needs_all=True),
                Peer(peers.SEASONAL, seasonal, peers.CYCLES, usual=4, needs_all=True),
            ],
            linear,
            withhold=nothing if complete else tying(like_its_gaps, schema.recoding),
            complete=complete,
            keeps_observed=has_results,
            has_results=has_results,
            likeness=partial(withholding.likeness, timeline=self.timeline),
            beyond_peers=partial(withholding.unjudged_ends, timeline=self.timeline),
        )

    def stages(self, split: Split) -> Iterator[Stage]:
        known = split.shown.store[:]
        if not self.run.course.main.step:
            self._initialise(split.shown, known)
        settings = self.run.settings
        schedule = self.run.schedule(
            MAIN, Budget(settings.epochs or settings.updates or USUAL_EPOCHS)
        )
        yield Stage(self._steps(known), schedule)

    def _steps(self, known: Measurements) -> PathSteps:
        layout = self._layout(known)
        return PathSteps(self.processes, layout.guess(), self.period, layout.grid.waits)

    def _initialise(self, problem: Problem, known: Measurements) -> None:
        self.means_and_modes.count(known, self.state.features)
        layout = self._layout(known)
        self.scaling.fit(layout.values, layout.seen, layout.grid.n_stations)
        guess = layout.guess()
        self.scaling.period.fill_(self.timeline.period or structure.find_period(guess.values))
        blocks = structure.related_blocks(guess.values, self.block_sizes)
        for process, features in zip(self.processes, blocks, strict=True):
            process.features = features
            process.lags = structure.choose_lags(self.period, len(features), guess.ages)
        # Each feature has a factor of its own, so the generator passes Z on as it is.
        identity = torch.eye(len(self.state), device=known.values.device)
        self.model.generator.start_from(0 * identity[0], identity)
        guesses = Guesses(problem.store, self.parts(problem), problem.plain, problem.store.size)
        ones = torch.ones_like(known.values[0])
        summarise(self.run, guesses, Units(0 * ones, ones, UNBOUNDED.to(ones.device)))

    def _smooth(self, known: Measurements, report: Report = unreported) -> Smoothed:
        layout = self._layout(known)
        guess = layout.guess()
        mean = guess.values  # The blocks do not overlap, so each may overwrite its own guess.
        posteriors = []
        for index, process in enumerate(self.processes, start=1):
            own = guess.only(process.features)
            posterior, start = posterior_of(process, own, self.period, layout.grid.waits)
            mean[:, process.features] = posterior.mean(start, ITERATIONS)
            posteriors.append(posterior)
            report(index / len(self.processes))
        levels = list(levels_of(guess, self.processes, self._wandering(layout), self.period))
        for level in levels:
            level.correct_mean(mean)
        return Smoothed(layout, mean, posteriors, levels)

    def _wandering(self, layout: Layout) -> Tensor:
        """The features of the columns whose levels may leave their range."""
        is_open = torch.tensor([column.reach > 0 for column in self.run.schema.recoding.channels])
        n_numbers = self.state.features.n_numbers * layout.grid.n_stations
        return is_open[layout.columns[:n_numbers].cpu()].nonzero()[:, 0].to(layout.columns.device)

    def _blended(self, smoothed: Smoothed) -> Smoothed:
        """With its mean as near to the straight line as validation chose."""
        weights = self.run.calibration.blend
        if not weights:
            return smoothed
        blend = Blend.of(smoothed.layout, smoothed.mean)
        return replace(smoothed, mean=blend.at(torch.tensor(weights).view(-1, len(spreads.SORTS))))

    def _spread(self, smoothed: Smoothed, seed: int) -> Tensor:
        mean = smoothed.layout.rows(smoothed.mean)
        draws = smoothed.draws(self.run.calibration, seed, SPREAD_DRAWS)
        return spread_of(draws, mean, self.state.likelihood.difference)

    def _estimate(self, smoothed: Smoothed, seed: int) -> Estimate:
        layout = smoothed.layout
        mean = layout.rows(smoothed.mean)
        squares = torch.empty_like(smoothed.mean)
        for process, posterior in zip(self.processes, smoothed.posteriors, strict=True):
            shocks = posterior.innovations.shocks(smoothed.mean[:, process.features])
            squares[:, process.features] = posterior.innovations.whiten(shocks).square()
        anomaly = layout.grid.rows(squares).mean(1) / 2
        draws = partial(smoothed.draws, self.run.calibration, seed)
        return Estimate(mean, layout.states(smoothed.mean), mean, anomaly, draws)

    def _with_all_readings(self, known: Measurements) -> Self:
        """A copy that has taken one more step of EM, on what was withheld too.

        The model that is kept has not, so a run that is resumed can still be scored on that.
        """
        twin = copy.copy(self)
        twin.processes = copy.deepcopy(self.processes)
        visit = Visit(step=1, rows=torch.arange(1), seed=self.run.settings.seed)
        Trainer(twin._steps(known), [visit]).finish()
        return twin

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        fitted = self._with_all_readings(problem.store[:]) if trained else self

        def recover(rows: Rows, report: Report) -> Estimate:
            smoothed = self._blended(fitted._smooth(problem.store[rows], report))
            estimate = fitted._estimate(smoothed, seed)
            if self.run.schema.variables:  # A data set holds each fill's spread too.
                return replace(estimate, spread=self._spread(smoothed, seed))
            return estimate

        return recover

    def _estimate_withheld(self, judge: Judge) -> Estimate:
        """Estimate the withheld values, and choose how the sorts of gap differ in their spread."""
        calibration = self.run.calibration
        calibration.relative_spreads = []
        seed = self.run.settings.seed
        smoothed = self._smooth(judge.known)
        weights, mean = Blend.of(smoothed.layout, smoothed.mean).chosen_by(judge)
        calibration.blend = weights.flatten().tolist()
        smoothed = replace(smoothed, mean=mean)
        estimate = self._estimate(smoothed, seed)
        if not judge.has_enough:
            return estimate
        spread = torch.full_like(estimate.mean, torch.nan)
        for rows in self._calibrating_rows(smoothed):
            stretch = smoothed if len(rows) == len(spread) else self._smooth(judge.known[rows])
            spread[rows] = self._spread(stretch, seed)
        spread[:, self.state.likelihood.is_word] = torch.nan
        sorts, sizes = self._withheld_gaps(judge)
        is_withheld = judge.held.observed
        is_judged = is_withheld & (spread > DETERMINED * spread[is_withheld].nanmean())
        ratios = judge.metric.misfit(estimate.mean, judge.held).abs() / spread
        calibration.relative_spreads = spreads.relative_spreads(
            ratios[is_judged], sorts[is_judged], sizes[is_judged]
        )
        relative = spread.new_tensor(calibration.relative_spreads)
        return replace(estimate, expected_error=spread * relative[sorts])

    def validate(self, split: Split) -> Verdict | None:
        """The values of one gap err together, so a few gaps have only some say in the spread."""
        verdict = verdict_on(self.run, split, self._estimate_withheld)
        if judge := split.judge:
            n_gaps = len(judge.gaps.unique())
            self.run.calibration.spread **= n_gaps / (n_gaps + spreads.TELLING_GAPS)
        return verdict

    def _withheld_gaps(self, judge: Judge) -> tuple[Tensor, Tensor]:
        """The sort of each value's gap, and how many values err with it, as [rows, columns]."""
        known = judge.known
        assert known.acquisition is not None
        grid = Grid(known.acquisition, self.timeline)
        sorts, sizes = spreads.sorts_of_gap(grid.lay_out(known.values, known.observed)[1])
        sizes[sorts == spreads.OUTAGE] *= math.isqrt(sizes.shape[1])
        return grid.rows(sorts), grid.rows(sizes)

    def _calibrating_rows(self, smoothed: Smoothed) -> list[Tensor]:
        grid = smoothed.layout.grid
        n_stretches = CALIBRATING_STRETCHES * smoothed.mean.numel() // CALIBRATING_VALUES
        if n_stretches <= CALIBRATING_STRETCHES:
            return [torch.arange(len(grid.steps), device=grid.steps.device)]
        numbers = grid.steps * n_stretches // grid.n_steps
        chosen = spaced(n_stretches, CALIBRATING_STRETCHES).tolist()
        return [rows for number in chosen if len(rows := (numbers == number).nonzero()[:, 0])]

    def decode(self, latents: Tensor) -> Tensor:
        return self.state.decode(self.model.generator(latents), self.means_and_modes.typical)

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        raise AbpError("A model of a time series only fills it. For whole paths, use --samples.")

    def preview(self, problem: Problem) -> Preview:
        everything = problem.store.on_host(slice(None))
        assert everything.acquisition is not None
        stretches = stretches_with_gaps(everything.acquisition, ~everything.observed)

        def inputs(known: Measurements) -> dict[str, Tensor]:
            assert known.acquisition is not None
            ends = [0, *itertools.accumulate(map(len, stretches))]
            each = (self._smooth(known[first:last]) for first, last in itertools.pairwise(ends))
            return {
                "places": known.acquisition,
                "observed": known.values.where(known.observed, torch.nan),
                "spread": torch.cat([self._spread(smoothed, 0) for smoothed in each]),
            }

        return Preview(torch.cat(stretches), inputs)

    def plot_gaps(self, shown: Shown) -> Iterator[Plot]:
        places = shown.problem.store.acquisition
        if places is not None and not shown.problem.complete:
            yield plot_gaps(shown, places[:, 0].cpu().numpy(), along="time, as % of the log")

    def plot_results(self, shown: Shown) -> Iterator[Plot]:
        lines = self.run.medium.preview(shown.panels(), shown.schema)
        yield Plot("Some stretches, with their fills and 90% intervals.", lines)
        yield plot_histograms(shown)
