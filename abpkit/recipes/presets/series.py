"""`fast` for a series of maps, whose generator is linear."""

import logging
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.data.units import Units, moments
from abpkit.inference.chains import Chains
from abpkit.learning.algorithm import Trainer
from abpkit.learning.closed_form import ClosedFormInference, ClosedFormLearning, principal_factors
from abpkit.learning.schedule import Schedule
from abpkit.model.prior import Prior
from abpkit.recipes.presets.paper import Paper
from abpkit.recovery.clouds import dineof
from abpkit.recovery.evaluation import Evaluation, Scorer
from abpkit.recovery.holdout import Holdout
from abpkit.recovery.problems import Problem
from abpkit.recovery.recoverer import Inference, Tick
from abpkit.recovery.series import KNOWN_FACTORS, SeriesCompleter, SeriesModel, SeriesRecoverer
from abpkit.recovery.validation import interval_scale
from abpkit.runtime.seeds import stream

OVERSHOOT = 0.1  # How far a fill may pass the observed range, as a share of that range.
log = logging.getLogger("abpkit")


class Series(Paper):
    def _series(self, problem: Problem, seed: int) -> SeriesModel:
        return SeriesModel(
            super().recoverer(problem, seed).inference, self.run.record.facts["year"]
        )

    def _learning(self, series: SeriesModel, known: Measurements) -> ClosedFormLearning:
        layer, columns = cast(nn.Linear, self.model.generator.network), series.summary.sea.flatten()
        return ClosedFormLearning(
            series.fit(known, self.model.latents.clone()), layer, columns.nonzero()[:, 0]
        )

    def initialise(self, problem: Problem) -> None:
        model, known, series = (
            self.model,
            problem.store[:],
            self._series(problem, self.settings.seed),
        )
        units, summary = Units.spread_about(*moments(known, self.run.shard.group)), series.summary
        model.generator.set_units(units.centre, units.unit)
        model.observation.start_noise(self.settings.sigma, units.unit)
        values = known.values.where(known.observed, units.centre.view(-1, 1, 1))
        low, high = values.transpose(0, 1).flatten(1).aminmax(dim=1)
        summary.bounds = torch.stack([low.lerp(high, -OVERSHOOT), high.lerp(low, -OVERSHOOT)])
        summary.sea = known.observed.any(0)
        for weight in model.generator.parameters():
            weight.zero_()
        fit, rng = series.fit(known), stream(self.settings.seed, "pca")
        factors = principal_factors(
            fit.values, fit.seen, model.latents.shape[1] - KNOWN_FACTORS, rng
        )
        model.latents.copy_(fit.latents)[:, KNOWN_FACTORS : KNOWN_FACTORS + factors.shape[1]] = (
            factors
        )
        model.prior.fit_in_time(model.latents, fit.dates)
        self._learning(series, known).step()

    def trainer(self, problem: Problem) -> Trainer:
        run, model, seed = self.run, self.model, self.settings.seed
        learning = self._learning(self._series(problem, seed), problem.store[:])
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
        layer = cast(nn.Linear, self.model.generator.network)
        run.summary.pca_mean = layer.bias.clone()
        run.summary.pca_basis = torch.linalg.qr(layer.weight).Q.T.half()
        recoverer.series.fit_kriging(known, tick)
        recoverer.series.summary.remember(store[:])
        run.calibration.spread = 1.0
        if holdout is None:
            return None
        held, recovery = holdout.values(store), recoverer(known, self.model.latents)
        assert recovery.spread is not None
        ratios = ((recovery.signals - held.values).abs() / recovery.spread)[held.observed]
        # The network's own scale is from more dates, and this one from values that it never saw.
        run.calibration.spread = float(interval_scale(ratios).sqrt())
        scores = []
        rivals = {
            shown.baseline: shown.simple_fill(known),
            "DINEOF's method": _dineof(recoverer.series, known, held),
        }
        for name, fill in rivals.items():
            scorer = Scorer(shown, run.summary)
            scorer.add_held_back(known, recovery, held, (name, fill))
            scores.append(scorer.result())
        errors = ", ".join(f"{one.baseline} {one.baseline_mae:.4g}" for one in scores)
        log.info(
            f"Mean absolute error under held-back clouds: abpkit {scores[0].mae:.4g}, {errors}."
        )
        return max(scores, key=lambda one: one.baseline_psnr)


def _dineof(series: SeriesModel, known: Measurements, held: Measurements) -> Tensor:
    """With the number of modes that suits the held-back values best, which favours it."""
    fit, sea, generator = series.fit(known), series.summary.sea, series.inference.model.generator
    truth, judged = series.standard(held.values)[:, sea], held.observed[:, sea]
    best, least, worse = fit.values, torch.inf, 0
    for fill in dineof(fit.values, fit.seen.bool(), fit.dates):
        error = float((fill - truth)[judged].square().mean())
        best, least, worse = (fill, error, 0) if error < least else (best, least, worse + 1)
        if worse == 3:
            break
    return generator.centre.view(-1, 1, 1) + generator.unit.view(-1, 1, 1) * series.maps(best)
