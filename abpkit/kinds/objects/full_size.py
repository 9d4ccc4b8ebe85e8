"""Learn and validate, at the pictures' own size, how their gaps are filled there."""

from dataclasses import replace

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.kinds.objects.peers import Trial, at_withheld, interpolation
from abpkit.learning.schedule import Schedule
from abpkit.model.likelihood import Likelihood
from abpkit.model.observation import Observation
from abpkit.model.sensor import Sensor
from abpkit.pictures.refinement import Neighbourhoods, Refinement, RefinementSteps
from abpkit.pictures.upsampling import Upsampler, along_edges, first_guess
from abpkit.signals.resizing import with_channels
from abpkit.validation.calibration import Calibration
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence
from abpkit.validation.judging import Judge, Metric
from abpkit.validation.problem import Estimate
from abpkit.validation.verdict import validate

REFINEMENT = "refinement"  # The name of its stage.
JUDGED_ONE_IN = 8


class FullSize:
    """The trials at the pictures' own size. Some teach the upsampler, and the others judge it."""

    def __init__(
        self, upsampler: Upsampler, trials: list[Trial], n_pictures: int, n_channels: int
    ) -> None:
        self.upsampler = upsampler
        self.n_pictures = n_pictures
        self.n_channels = n_channels
        self.judged = trials[::JUDGED_ONE_IN]
        self.teaching = [trial for index, trial in enumerate(trials) if index % JUDGED_ONE_IN]
        upsampler.peer_length.zero_()
        if not self.teaching:
            return
        truth = at_withheld(self.judged, (trial.picture for trial in self.judged))
        direct = Observation(Sensor(), Likelihood(), "full")
        held = Measurements(truth)
        self.judge = Judge(Metric(direct, bounded=True), torch.arange(1), held, held)
        self.kriged = {
            guided: [_kriged(trial, guided) for trial in self.judged] for guided in (True, False)
        }
        self.guided = self._error(self.kriged[True]) < self._error(self.kriged[False])
        upsampler.guided.fill_(self.guided)

    def _error(self, fills: list[Tensor]) -> float:
        return self.judge.total_error(at_withheld(self.judged, fills))

    def steps(
        self, schedule: Schedule, carried: dict[str, Tensor], rng: torch.Generator
    ) -> RefinementSteps | None:
        """The steps that teach the refinement what kriging misses in the trials."""
        gaps = []
        errors = []
        for trial in self.teaching:
            filled = with_channels(_kriged(trial, self.guided), self.n_channels)
            truth = with_channels(trial.picture, self.n_channels)
            gaps.append(Neighbourhoods.of(filled, trial.shown.isnan().any(0), trial.hidden))
            errors.append((truth - filled)[:, trial.hidden].T)
            if not schedule.has_time_to_prepare():
                break
        if not gaps:
            return None
        refinement = self.upsampler.refinement
        if not schedule.state.step:
            refinement.reset(rng)
        return RefinementSteps(refinement, Neighbourhoods.join(gaps), torch.cat(errors), carried)

    def choose(self, reported_unit: float) -> tuple[Evaluation, Evidence] | None:
        """Keep the refinement only if it helps, or the peer if that wins, and give the verdict."""
        if not self.teaching:
            return None
        fills = self.kriged[self.guided]
        pairs = zip(self.judged, fills, strict=True)
        refined = [self.upsampler.refinement(fill, trial.shown.isnan()) for trial, fill in pairs]
        if self._error(refined) < self._error(fills):
            fills = refined
        else:
            self.upsampler.refinement = Refinement()
        estimate = Estimate(
            mean=at_withheld(self.judged, fills),
            latents=torch.empty(0),
            generated=at_withheld(self.judged, (trial.generated for trial in self.judged)),
            anomaly=torch.empty(0),
            draws=lambda count: iter(()),
        )
        judge = replace(self.judge, metric=replace(self.judge.metric, reported_unit=reported_unit))
        chosen = Calibration()
        peers = [interpolation(self.judged)]
        scores, evidence = validate(judge, estimate, peers, chosen, scales=(1, 1))
        if chosen.peer_won and chosen.peer_strength:
            self.upsampler.peer_length.fill_(chosen.peer_strength)
        unguided = self._error(self.kriged[False])
        gain = 1 - self._error(self.kriged[self.guided]) / unguided if unguided else 0.0
        n_judged = min(len(self.judged), self.n_pictures)
        return replace(scores, examples=n_judged, generator_gain=gain), evidence


def _kriged(trial: Trial, guided: bool) -> Tensor:
    around = first_guess(trial.shown, trial.recovered if guided else None, trial.covered)
    return along_edges(trial.shown, around, guided)
