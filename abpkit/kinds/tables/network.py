"""A table's method where a network is asked for: it is blended with the mixtures."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.columns.features import MOST_FEATURES
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds.tables import method
from abpkit.kinds.tables.ensemble import USUAL_COMPONENTS
from abpkit.kinds.tables.method import EnsemblePosterior, TableMethod, standard_units
from abpkit.learning.stage import Stage
from abpkit.methods.method import Recover, Rows
from abpkit.methods.orders import Order
from abpkit.methods.run import Run
from abpkit.model.mixture import Mixtures
from abpkit.model.model import GenerativeModel
from abpkit.network.completions import Completer
from abpkit.network.network import Network
from abpkit.network.presets import dynamics_of, recoverer_of
from abpkit.network.recoverer import Recoverer, Recovery
from abpkit.network.sampling import synthesizer_of
from abpkit.network.training import initialise, is_ruined, network_stage
from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Report, unreported
from abpkit.runtime.seeds import derive_seed
from abpkit.validation.judging import Judge
from abpkit.validation.problem import Estimate, Problem, Split

TRUSTS = (0.0, 0.2, 0.4, 0.6, 0.8)
USUAL_TRUST = 0.2
NETWORK_SHARE = 0.6  # Of `--minutes`.


@dataclass(frozen=True)
class Beliefs:
    """The network's belief, the mixtures', and the first as near the second as they are sure."""

    network: Tensor
    mixtures: Tensor
    bounded: Tensor

    def blended(self, trust: float) -> Tensor:
        return self.mixtures.lerp(self.bounded, trust)


class TableWithNetwork(TableMethod):
    """A table that is too wide for the mixtures has the network alone."""

    needs_an_adviser = True

    def __init__(self, run: Run) -> None:
        super().__init__(run, Mixtures())
        run.keep("mixtures.", self.mixtures)

    def learned_rows(self, count: int) -> slice:
        """A slice, so that their latents are a view of the model's."""
        return slice(None, None, math.ceil(count / method.LEARNED_ROWS))

    def _network(self, store: Store) -> Network:
        """The network for a table, or for the sample of it that is learned from."""
        model = self.model
        if len(store) == len(model.latents):
            return Network(self.run, standard_units)
        of_sample = GenerativeModel(model.generator, model.prior, model.observation, 0)
        of_sample.runtime = model.runtime
        of_sample.latents = model.latents[self.learned_rows(len(model.latents))]
        of_sample.curvature = model.curvature
        return Network(replace(self.run, model=of_sample, shard=store.shard), standard_units)

    def stages(self, split: Split) -> Iterator[Stage]:
        problem = split.shown
        known = problem.store[:]
        has_mixtures = 0 < len(self.features) <= MOST_FEATURES
        self.means_and_modes.count(known, self.features)
        network = self._network(problem.store)
        initialise(network, problem)
        yield network_stage(network, split, NETWORK_SHARE if has_mixtures else 1.0)
        self.run.calibration.trust = USUAL_TRUST
        if not has_mixtures:
            return
        yield from self.mixture_stages(known, "mixtures", method.MIXTURE_EPOCHS, USUAL_COMPONENTS)
        if split.adviser and split.adviser.has_enough:
            self._choose_trust(problem, split.adviser)

    def _choose_trust(self, problem: Problem, judge: Judge) -> None:
        recoverer = self._recoverer(problem, self.run.settings.seed)
        start = self._network(problem.store).run.model.latents[judge.rows]
        _, from_network = self._infer_by_network(recoverer, judge.known, start, unreported)
        beliefs = _beliefs(from_network, self.infer_rows(judge.known, unreported))
        best = self.features.likelihood.best
        candidates = ((trust, best(beliefs.blended(trust))) for trust in TRUSTS)
        self.run.calibration.trust = judge.best(candidates)[0]

    def _recoverer(self, problem: Problem, seed: int) -> Recoverer:
        """Z is sampled even where nothing is missing."""
        recoverer = recoverer_of(Network(self.run, standard_units), problem, seed)
        inference = replace(recoverer.inference, dynamics=dynamics_of(self.run))
        return replace(recoverer, inference=inference)

    def _infer_by_network(
        self, recoverer: Recoverer, known: Measurements, trained: Tensor | None, report: Report
    ) -> tuple[Tensor, Tensor]:
        """The last Z, and the mean belief over its draws."""
        inference = recoverer.inference
        chains = inference.chains(
            known, recoverer.start(known) if trained is None else trained.clone()
        )
        # In a long table, training has not moved most rows' Z.
        is_settled = trained is not None and len(self.model.latents) <= method.LEARNED_ROWS
        burn_in = 0 if is_settled else recoverer.burn_in
        n_draws = max(1, self.run.options.averaged_steps)
        likelihood = self.features.likelihood
        total = known.values.new_zeros(())
        for sweep in range(burn_in + n_draws):
            outputs = chains.sweep(derive_seed(inference.seed, "inference", sweep))
            if sweep >= burn_in:
                total = total + likelihood.belief(outputs)
            report((sweep + 1) / (burn_in + n_draws))
        return chains.latents, total / n_draws

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        recoverer = self._recoverer(problem, seed)
        best = self.features.likelihood.best

        def recover(rows: Rows, report: Report) -> Estimate:
            known = problem.store[rows]
            start = self._network(problem.store).run.model.latents[rows] if trained else None
            latents, belief = self._infer_by_network(recoverer, known, start, report)
            generated = best(belief)
            mean = known.values.where(known.observed & problem.keeps_observed, generated)
            recovery = Recovery(latents, generated, mean)
            estimate = Estimate(
                mean,
                latents,
                generated,
                recoverer.anomaly_scores(known, latents),
                draws=partial(Completer(recoverer.inference), known, recovery),
                expected_error=torch.full_like(mean, torch.nan),
            )
            if problem.complete or not len(self.mixtures):
                return estimate
            posterior = self.infer_rows(known, unreported)
            beliefs = _beliefs(belief, posterior)
            return replace(
                estimate,
                mean=problem.impose(known, best(beliefs.blended(self.run.calibration.trust))),
                draws=partial(self.draws, known, seed),
                expected_error=self.spread_of_numbers(posterior),
                without_generator=partial(best, beliefs.mixtures),
            )

        return recover

    def has_failed(self, problem: Problem, first: Estimate) -> bool:
        return is_ruined(self.run, problem, first)

    def new_rows(self, order: Order, count: int, rng: torch.Generator) -> Tensor:
        if order.latents is None and len(self.mixtures):
            return super().new_rows(order, count, rng)
        if order.given:
            raise AbpError("--given: this table is too wide for it, or its run has not finished.")
        latents = self.model.draw(count, rng) if order.latents is None else order.latents
        return synthesizer_of(self.run, order, self._draw_rows).decode(latents, rng)

    def _draw_rows(self, outputs: Tensor, rng: torch.Generator) -> Tensor:
        """Rows from f, which gives each column a location and a scale, and each level a logit."""
        likelihood = self.model.observation.likelihood
        return likelihood.sample(outputs.to(self.model.runtime.device), rng)

    def migrate(self, tensors: dict[str, Tensor], format_version: int) -> None:
        self.run.calibration.spread = 1.0  # Tables stored a default that they never used.


def _beliefs(from_network: Tensor, posterior: EnsemblePosterior) -> Beliefs:
    """The beliefs to blend. Where the mixtures are sure, as of a sum, f(Z) may not blur that."""
    n_levels = posterior.belief.shape[1] - posterior.deviation.shape[1]
    reach = functional.pad(posterior.deviation, (0, n_levels), value=1.0)
    bounded = from_network.clamp(posterior.belief - reach, posterior.belief + reach)
    return Beliefs(from_network, posterior.belief, bounded)
