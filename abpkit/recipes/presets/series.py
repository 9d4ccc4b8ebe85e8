"""`fast` for a series of maps, whose generator is linear."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.data.stack import chunks
from abpkit.data.store import Store
from abpkit.data.units import Units, channel_means, moments
from abpkit.inference.chains import Chains
from abpkit.learning.algorithm import Trainer
from abpkit.learning.closed_form import ClosedFormInference, ClosedFormLearning, principal_factors
from abpkit.learning.schedule import Schedule
from abpkit.model.model import GenerativeModel
from abpkit.model.prior import Prior
from abpkit.recipes.presets.paper import Paper
from abpkit.recipes.run import Run
from abpkit.recovery.clouds import dineof
from abpkit.recovery.evaluation import Evaluation, Scorer
from abpkit.recovery.holdout import Holdout
from abpkit.recovery.mosaic import Mosaic
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Inference, Tick
from abpkit.recovery.series import KNOWN_FACTORS, SeriesModel, SeriesSummary
from abpkit.recovery.series_recoverer import SeriesCompleter, SeriesRecoverer
from abpkit.recovery.validation import FEWEST_VALUES, interval_scale
from abpkit.runtime import limits
from abpkit.runtime.seeds import stream

OVERSHOOT = 0.1  # How far a fill may pass the observed range, as a share of that range.
log = logging.getLogger("abpkit")


class Series(Paper):
    def _series(self, problem: Problem, seed: int) -> SeriesModel:
        return SeriesModel(
            super().recoverer(problem, seed).inference, self.run.record.facts["year"]
        )

    def _learning(self, series: SeriesModel, store: Store) -> ClosedFormLearning:
        fit, columns = series.fit(store, self.model.latents.clone()), series.summary.sea.flatten()
        return ClosedFormLearning(fit, series.layer, columns.nonzero()[:, 0])

    @contextmanager
    def studying(self, store: Store) -> Iterator[tuple[Run, Store]]:
        problem = self.run.problem(store)
        series, (sea, bounds) = self._series(problem, self.settings.seed), _extent(store)
        self.parts(problem)  # It may refuse, which is better done before training.
        series.summary.bounds, mosaic = bounds, Mosaic.of(sea, len(store))
        if mosaic is None:
            yield self.run, store
        else:
            log.info(
                "The maps are large, so the factors and the verdict come from a sample of them."
            )
            pupil = self._pupil(series, mosaic)
            cut = (
                Measurements(mosaic.cut(x.values), mosaic.cut(x.observed), x.acquisition)
                for x in store.parts()
            )
            yield pupil, (sample := Store(cut).to(store.device))
            taught = Series(pupil)._series(pupil.problem(sample), self.settings.seed)
            self.model.generator.set_units(pupil.model.generator.centre, pupil.model.generator.unit)
            series.summary.sea = sea
            fit = taught.fit(sample, self.model.latents).inferred()
            _set_layer(series.layer, series.learned_everywhere(fit, store) * sea)
        self._summarise(series, store)

    def _pupil(self, series: SeriesModel, mosaic: Mosaic) -> Run:
        """A run on the mosaic. All but its pixels' own weights are the very objects of this one."""
        run, model, sea = self.run, self.model, mosaic.cut(series.summary.sea)
        shape, latent_dim = tuple(sea.shape), self.settings.latent_dim
        with torch.random.fork_rng(devices=[]):
            generator = type(model.generator)().assemble(shape, latent_dim)
            summary = SeriesSummary(shape, latent_dim)
        small = GenerativeModel(generator, model.prior, model.observation, 0)
        pupil = replace(run, record=replace(run.record, shape=shape), model=small, summary=summary)
        pupil.place(model.runtime)
        small.latents, summary.sea, summary.bounds = model.latents, sea, run.summary.bounds
        summary.population, summary.kriging = series.summary.population, series.summary.kriging
        summary.contiguous = mosaic.contiguous
        generator.set_units(model.generator.centre, model.generator.unit)
        _set_layer(cast(nn.Linear, generator.network), mosaic.cut(series.weights))
        return pupil

    @staticmethod
    def _summarise(series: SeriesModel, store: Store) -> None:
        series.summary.pca_mean = series.layer.bias.clone()
        series.summary.pca_basis = torch.linalg.qr(series.layer.weight).Q.T.half()
        series.summary.remember(store)

    def parts(self, problem: Problem) -> list[slice]:
        count, size = len(problem.store), problem.store.size
        if problem.has_originals:  # The baseline reaches across all dates.
            limits.check_held_series(count * size)
            return [slice(0, count)]
        return chunks(count, size, limits.WHOLE_SERIES_VALUES // 2)

    def initialise(self, problem: Problem) -> None:
        model, store, series = self.model, problem.store, self._series(problem, self.settings.seed)
        units = Units.spread_about(*moments(known := store[:], self.run.shard.group))
        model.generator.set_units(units.centre, units.unit)
        model.observation.start_noise(self.settings.sigma, units.unit)
        series.summary.sea = known.observed.any(0)
        for weight in model.generator.parameters():
            weight.zero_()
        fit, rng = series.fit(store), stream(self.settings.seed, "pca")
        inferred = model.latents.copy_(fit.latents)[:, KNOWN_FACTORS:]
        factors = principal_factors(fit.values, fit.seen, inferred.shape[1], rng)
        inferred[:, : factors.shape[1]] = factors
        model.prior.fit_in_time(model.latents, fit.dates)
        self._learning(series, store).step()

    def trainer(self, problem: Problem) -> Trainer:
        run, model, seed = self.run, self.model, self.settings.seed
        learning = self._learning(self._series(problem, seed), problem.store)
        # All dates make one batch, within which the closed form heeds the prior.
        sampler = partial(ClosedFormInference, learning=learning)
        dynamics = replace(self.dynamics, sampler=sampler, prior=Prior())
        keys = run.shard.keys(1).to(model.runtime.device)
        chains = Chains(
            model, model.observation, problem.store, model.latents, keys, dynamics, model.curvature
        )
        return Trainer(
            chains, 1, learning, Schedule(chains, self.budget, run.state, 1, seed, run.shard.group)
        )

    def recoverer(self, problem: Problem, seed: int) -> SeriesRecoverer:
        plain, series = super().recoverer(problem, seed), self._series(problem, seed)
        return SeriesRecoverer(**vars(plain), series=series, calibration=self.run.calibration)

    def completer(self, inference: Inference) -> SeriesCompleter:
        return SeriesCompleter(inference)

    def validate(
        self, shown: Problem, holdout: Holdout | None, store: Store, tick: Tick
    ) -> Evaluation | None:
        run, known, recoverer = self.run, shown.store[:], self.recoverer(shown, self.settings.seed)
        recoverer.series.fit_kriging(shown.store, tick)
        run.calibration.spread = 1.0
        if holdout is None:
            return None
        held = holdout.values(store).hiding(~torch.as_tensor(recoverer.series.summary.contiguous))
        if not held.observed.any():
            return None
        recovery = recoverer(known, self.model.latents)
        assert recovery.spread is not None
        ratios = ((recovery.signals - held.values).abs() / recovery.spread)[held.observed]
        if len(ratios) >= FEWEST_VALUES:
            run.calibration.spread = float(interval_scale(ratios))
        scores = []
        rivals = {
            shown.baseline: shown.simple_fill(known),
            "DINEOF's method": _dineof(recoverer.series, shown.store, held),
        }
        for name, fill in rivals.items():
            scorer = Scorer(shown, run.summary)
            scorer.add_held_back(known, recovery, held, (name, fill))
            scores.append(scorer.result())
        errors = ", ".join(f"{one.baseline} {one.baseline_mae:.4g}" for one in scores)
        log.info(
            f"Mean absolute error under held-back clouds: abpkit {scores[0].mae:.4g}, {errors}."
        )
        self._say_errors_in_units(recovery.signals, held)
        return max(scores, key=lambda one: one.baseline_psnr)

    def _say_errors_in_units(self, fills: Tensor, held: Measurements) -> None:
        """Where the scores are of logarithms, or of several variables at once."""
        facts = self.run.record.facts
        if len(facts["log"]) > 1 or any(facts["log"]):
            pair = (self.recipe.medium.arrange(x.cpu(), facts) for x in (fills, held.values))
            errors = torch.from_numpy(np.subtract(*pair)).movedim(-1, 1).abs().nan_to_num()
            means = channel_means(errors, held.observed.cpu(), self.run.shard.group).tolist()
            each = zip(facts["variables"], means, facts["units"], strict=True)
            said = ", ".join(f"{name} {mean:.4g} {unit}".strip() for name, mean, unit in each)
            log.info(f"In the data's own units, that is: {said}.")


def _extent(store: Store) -> tuple[Tensor, Tensor]:
    """The values that are ever observed, and the bounds of a fill."""
    sea = torch.zeros(store.values.row_shape, dtype=torch.bool, device=store.device)
    low, high = (
        torch.full((len(sea),), end, device=store.device) for end in (torch.inf, -torch.inf)
    )
    for known in store.parts():
        sea |= known.observed.any(0)
        low = low.minimum(known.values.where(known.observed, torch.inf).amin((0, 2, 3)))
        high = high.maximum(known.values.where(known.observed, -torch.inf).amax((0, 2, 3)))
    return sea, torch.stack([low.lerp(high, -OVERSHOOT), high.lerp(low, -OVERSHOOT)])


def _set_layer(layer: nn.Linear, weights: Tensor) -> None:
    layer.bias.copy_(weights[0].flatten())
    layer.weight.copy_(weights[1:].flatten(1).T)


def _dineof(series: SeriesModel, store: Store, held: Measurements) -> Tensor:
    """With the number of modes that suits the held-back values best, which favours it."""
    fit, sea, generator = series.fit(store), series.summary.sea, series.inference.model.generator
    truth, judged = series.standard(held.values)[:, sea], held.observed[:, sea]
    best, least, worse = fit.values, torch.inf, 0
    for fill in dineof(fit.values, fit.seen.bool(), fit.dates):
        error = float((fill - truth)[judged].square().mean())
        best, least, worse = (fill, error, 0) if error < least else (best, least, worse + 1)
        if worse == 3:
            break
    return generator.centre.view(-1, 1, 1) + generator.unit.view(-1, 1, 1) * series.maps(best)
