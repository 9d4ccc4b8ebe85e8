"""A linear factor model by exact steps, and then a small network that kriges what it leaves."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from abpkit.core.factors.model import Population
from abpkit.core.tensors import chunks
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.inference.posterior import anomaly_scores
from abpkit.kinds.maps import kriging, limits, plots
from abpkit.kinds.maps.classes import Labels, Vote, practice_votes
from abpkit.kinds.maps.factors import (
    MapFactors,
)
from abpkit.kinds.maps.filling import Filler
from abpkit.kinds.maps.fills import Fills
from abpkit.kinds.maps.globe import Globe
from abpkit.kinds.maps.kriging import KrigingNetwork, kriging_steps
from abpkit.kinds.maps.learning import FactorLearning
from abpkit.kinds.maps.memory import Memory
from abpkit.kinds.maps.mosaic import Mosaic
from abpkit.kinds.maps.peers import dineof_peer, interpolation_in_time, like_clouds
from abpkit.kinds.maps.practice import practice_cases, residual_covariance
from abpkit.kinds.maps.quantities import Quantity
from abpkit.kinds.maps.schema import MapOptions, MapSchema
from abpkit.kinds.maps.settling import NEAREST_DATE, Settling
from abpkit.learning.schedule import Budget
from abpkit.learning.single_step import SingleStep
from abpkit.learning.stage import Stage
from abpkit.methods.method import Method, Preview, Recover, Rows
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.plots import Plot, Shown
from abpkit.methods.run import Run
from abpkit.methods.validating import Verdict, verdict_on
from abpkit.model.observation import Observation
from abpkit.plan.quantities import REAL
from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Report, unreported
from abpkit.runtime.seeds import stream
from abpkit.validation.judging import Metric
from abpkit.validation.likeness import by_spread
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.withholding import Withheld

OVERSHOOT = 0.1  # How far a fill may pass the observed range, as a share of that range.
PREVIEWED = 5

log = logging.getLogger("abpkit")


@dataclass(frozen=True)
class Series:
    """Maps that are to be filled, with what fills their measurements and their coded channels."""

    store: Store
    filler: Filler
    labels: dict[int, Labels]


class MapMethod(Method[MapOptions, MapSchema]):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.memory = run.keep("", Memory(run.record.shape))
        self.population = run.keep("population.", Population(run.settings.latent_dim))
        self.kriging = run.keep("kriging.", KrigingNetwork(has_siblings=run.record.shape[0] > 1))
        self.globe = Globe.of(run.schema.globe, run.schema.grid)
        # A logarithm can take any value, and so what it stands for is positive already.
        pairs = zip(run.schema.quantities, run.schema.log, strict=False)
        self.settling = Settling([Quantity(REAL) if is_log else own for own, is_log in pairs])
        self.vote = Vote(run.record.shape[0])
        if self.settling.coded:
            run.keep("vote.", self.vote)

    def _factors(self, mosaic: Mosaic | None = None) -> MapFactors:
        model = self.model
        year = self.run.schema.year
        return MapFactors(
            model.generator,
            model.prior,
            self.population,
            self.memory.ever_observed,
            year,
            self.globe,
            mosaic,
        )

    def _mosaic(self) -> Mosaic | None:
        """The sample that is learned from, if the training series is large."""
        return Mosaic.of(self.memory.ever_observed, len(self.model.latents))

    def problem(self, store: Store, observation: Observation) -> Problem:
        if observation.likelihood.logits or not observation.sensor.direct:
            raise AbpError(f"--obs {observation.spec}: --model grid only fills gaps. Leave it out.")
        generator = self.model.generator
        settling = self.settling
        variables = self.run.schema.scored_variables
        metric = Metric(observation, difference=settling.difference, variables=variables)
        if len(generator.unit) > 1:  # Several variables' errors are in standard deviations.
            metric = replace(
                metric, unit=generator.unit.view(-1, 1, 1), centre=generator.centre.view(-1, 1, 1)
            )
        peers = [settling.peer(interpolation_in_time(generator))]
        if peers[0].name != NEAREST_DATE:
            peers.append(settling.peer(dineof_peer(generator)))
        return Problem(store, metric, peers, peers[0].fill, _withhold)

    def training_split(self, store: Store) -> Split:
        # It may refuse, so before training.
        self.parts(self.problem(store, self.model.observation))
        self.memory.sea, bounds = _extent(self.settling.measured_store(store))
        self.run.summary.bounds = self.settling.bounded(bounds)
        mosaic = self._mosaic()
        if mosaic is None:
            return super().training_split(store)
        log.info("The maps are large, so the factors and the verdict come from a sample of them.")
        cut = (
            Measurements(mosaic.cut(known.values), mosaic.cut(known.observed), known.acquisition)
            for known in store.parts()
        )
        split = super().training_split(Store(cut).to(store.device))
        judge = split.judge
        if judge:  # A pixel is judged only where its neighbours are its real ones.
            judge = replace(judge, held=judge.held.hiding(~mosaic.contiguous))
        return Split(split.shown, store, judge if judge and judge.held.observed.any() else None)

    def stages(self, split: Split) -> Iterator[Stage]:
        if self.settling.coded:
            yield from self._classes_stage(split.shown.store)
            shown, whole = map(self.settling.measured_store, (split.shown.store, split.whole))
            split = replace(split, shown=replace(split.shown, store=shown), whole=whole)
        factors = self._factors(self._mosaic())
        self.memory.remember(split.whole)
        learning = FactorLearning(self.run, factors, self._factors())
        yield learning.main_stage(split)
        if factors.mosaic:
            yield learning.other_pixels_stage(factors.mosaic, split)
        learning.summarise()
        yield from self._kriging_stage(factors, split.shown.store)

    def _classes_stage(self, store: Store) -> Iterator[Stage]:
        def fit(_: Tensor) -> None:
            for channel in self.settling.coded:
                labels = self.settling.labels(store.parts(), channel)
                self.vote.fit(channel, *practice_votes(labels, self.run.settings.seed))

        schedule = self.run.schedule("classes", Budget(updates=1), share=0.1)
        if not schedule.state.ended:
            yield Stage(SingleStep(lambda: self.vote.weights, fit), schedule)

    def _kriging_stage(self, factors: MapFactors, store: Store) -> Iterator[Stage]:
        schedule = self.run.schedule("kriging", Budget(updates=kriging.UPDATES))
        if schedule.state.ended:
            return
        latents = self.model.latents
        if len(factors.ever_observed) > 1:
            self.memory.covariance = residual_covariance(factors, store, latents)
        seed = self.run.settings.seed
        cases = practice_cases(factors, store, latents, self.memory.covariance, schedule, seed)
        if cases is None:
            return
        if not schedule.state.step:
            self.kriging.reset(trust=0.5, spread=0.6, rng=stream(schedule.seed, "weights"))
        carried = self.run.course.carried.get(schedule.name, {})
        yield Stage(kriging_steps(self.kriging, cases, carried), schedule)

    def validate(self, split: Split) -> Verdict | None:
        """Few dates are withheld, so each value counts for the real gaps that are as hard."""
        self.run.calibration.forget_the_verdict()
        self.run.calibration.spread = 1.0
        judge = split.judge
        if judge is None:
            return None
        estimate = self._estimate_withheld(split.shown)
        assert estimate.spread is not None
        judge = replace(judge, likeness=by_spread(estimate.spread, judge.known, judge.held))
        verdict = verdict_on(self.run, replace(split, judge=judge), lambda _: estimate)
        if verdict:
            log.info(f"Under held-back clouds, the result's error is {verdict[0].mae:.4g}.")
        return verdict

    def _estimate_withheld(self, shown: Problem) -> Estimate:
        everything = slice(0, len(shown.store))
        factors = self._factors(self._mosaic())
        filler = self._filler(factors, shown.store, [everything], trained=True)
        return self._estimate(filler, 0, self.run.settings.seed, unreported)

    def parts(self, problem: Problem) -> list[slice]:
        store = problem.store
        if problem.has_originals:  # The peers reach across all dates.
            limits.check_held_series(len(store) * store.size)
            return [slice(0, len(store))]
        return chunks(len(store), store.size, limits.WHOLE_SERIES_VALUES // 2)

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        store = problem.store
        own_parts = self.parts(problem)
        parts = own_parts
        past = self.memory.before(store)
        if not trained and len(past):
            store = Store(itertools.chain([past], store.parts())).to(store.device)
            later = [slice(rows.start + len(past), rows.stop + len(past)) for rows in own_parts]
            parts = chunks(len(past), store.size) + later
        filler = self._filler(self._factors(), store, parts, trained)

        def recover(rows: Rows, report: Report) -> Estimate:
            n_earlier = len(parts) - len(own_parts)
            if isinstance(rows, slice):
                return self._estimate(filler, n_earlier + own_parts.index(rows), seed, report)
            # Dates that are judged are judged all together.
            each = [self._estimate(filler, n, seed, report) for n in range(n_earlier, len(parts))]
            return _joined(each)

        return recover

    def _filler(
        self, factors: MapFactors, store: Store, parts: list[slice], trained: bool
    ) -> Series:
        latents = self.model.latents if trained else None
        measured = self.settling.measured_store(store)
        numbers = Filler(factors, self.kriging, self.memory.covariance, measured, parts, latents)
        labels = {x: self.settling.labels(store.parts(), x) for x in self.settling.coded}
        return Series(store, numbers, labels)

    def _estimate(self, series: Series, index: int, seed: int, report: Report) -> Estimate:
        """Land is left empty."""
        filler = series.filler
        factors = filler.factors
        rows = filler.parts[index]
        measured = filler.store[rows]
        known = measured if filler.store is series.store else series.store[rows]
        values, spread, fitted = filler.fill(index, measured, report)
        is_land = ~factors.ever_observed & ~known.observed
        values = factors.in_units(values).masked_fill_(is_land, torch.nan)
        spread = (spread * factors.generator.unit.view(-1, 1, 1)).masked_fill_(is_land, torch.nan)
        coded = (
            self.settling.voted(self.vote, series.labels, rows, values) if series.labels else None
        )
        widening = self.run.calibration.spreads(values.shape[1]).to(values).view(-1, 1, 1)
        fills = Fills(known, values, spread, widening, coded, self.settling, self.run.summary.clamp)
        latents = filler.fitted.inputs[rows, 1:]
        generated = factors.in_units(fitted)
        anomaly = anomaly_scores(
            self.model.observation, self.model.prior, measured, generated, latents
        )
        draws = partial(fills.draws, (seed, filler.fitted.times[rows.start]))
        return Estimate(fills.mean(), latents, generated, anomaly, draws, *fills.spreads())

    def migrate(self, tensors: dict[str, Tensor], format_version: int) -> None:
        """Before format 5, a channel's siblings had no weights."""
        tensors["covariance"] = self.memory.covariance
        for name, blank in self.kriging.state_dict(prefix="kriging.").items():
            stored = tensors[name]
            tensors[name] = torch.zeros_like(blank)
            tensors[name][tuple(map(slice, stored.shape))] = stored

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        raise AbpError("A model of maps only fills them. For plausible fills, use --samples.")

    def preview(self, problem: Problem) -> Preview:
        """Dates that are partly clouded, spread over the series."""
        counts = problem.store.counts
        from_half = (counts / counts.max() - 0.5).abs()
        dates = from_half.argsort(stable=True)[: 3 * PREVIEWED].sort().values
        return Preview(dates[torch.linspace(0, len(dates) - 1, min(PREVIEWED, len(dates))).long()])

    def plot_gaps(self, shown: Shown) -> Iterator[Plot]:
        yield plots.plot_gaps(shown, self.memory.ever_observed)

    def plot_results(self, shown: Shown) -> Iterator[Plot]:
        days = shown.problem.store.acquisition
        assert days is not None
        return plots.plot_maps(shown, days[self.preview(shown.problem).rows])


def _withhold(store: Store, share: float, rng: torch.Generator) -> Withheld | None:
    """Hide values under other dates' clouds, if the series is small enough to be held whole."""
    limits.check_held_series(len(store) * store.size)
    return like_clouds(store, share, rng)


def _joined(estimates: list[Estimate]) -> Estimate:
    def draws(count: int) -> Iterator[Tensor]:
        return map(torch.cat, zip(*(estimate.draws(count) for estimate in estimates), strict=True))

    mean, latents, generated, anomaly, spread, expected_error = (
        torch.cat([vars(estimate)[name] for estimate in estimates])
        for name in ("mean", "latents", "generated", "anomaly", "spread", "expected_error")
    )
    return Estimate(mean, latents, generated, anomaly, draws, spread, expected_error)


def _extent(store: Store) -> tuple[Tensor, Tensor]:
    """The values that are ever observed, and the bounds of a fill."""
    ever_observed = torch.zeros(store.values.row_shape, dtype=torch.bool, device=store.device)
    low = torch.full((len(ever_observed),), torch.inf, device=store.device)
    high = -low
    for known in store.parts():
        ever_observed |= known.observed.any(0)
        low = low.minimum(known.values.where(known.observed, torch.inf).amin((0, 2, 3)))
        high = high.maximum(known.values.where(known.observed, -torch.inf).amax((0, 2, 3)))
    return ever_observed, torch.stack([low.lerp(high, -OVERSHOOT), high.lerp(low, -OVERSHOOT)])
