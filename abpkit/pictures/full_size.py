"""Learn and validate, at the pictures' own size, how their gaps are filled there."""

from dataclasses import replace

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.learning.schedule import Schedule
from abpkit.model.likelihood import Likelihood
from abpkit.model.observation import Observation
from abpkit.model.sensor import Sensor
from abpkit.pictures.refinement import Neighbourhoods, Refinement, RefinementSteps
from abpkit.pictures.trials import Trial, at_withheld, gaps_of, interpolation
from abpkit.pictures.upsampling import Upsampler, along_edges, first_guess
from abpkit.signals.resizing import with_channels
from abpkit.validation.calibration import Calibration
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence
from abpkit.validation.judging import Judge, Metric
from abpkit.validation.problem import Estimate
from abpkit.validation.verdict import validate

REFINEMENT = "refinement"  # The name of its stage.


def _judge_of(trials: list[Trial], reported_unit: float = 1.0) -> Judge:
    held = Measurements(at_withheld(trials, (trial.picture for trial in trials)))
    direct = Observation(Sensor(), Likelihood(), "full")
    metric = Metric(
        direct, reported_unit=reported_unit, bounded=True, gaps=lambda _: gaps_of(trials)
    )
    return Judge(metric, torch.arange(1), held, held)


def _error(trials: list[Trial], fills: list[Tensor]) -> float:
    return _judge_of(trials).total_error(at_withheld(trials, fills))


class FullSize:
    """Trials at the pictures' own size that teach the upsampler, and some that advise on it."""

    def __init__(
        self, upsampler: Upsampler, teaching: list[Trial], advising: list[Trial], n_channels: int
    ) -> None:
        self.upsampler = upsampler
        self.n_channels = n_channels
        self.teaching = teaching if advising else []
        self.advising = advising
        self.guided = True
        upsampler.peer_length.zero_()
        if not advising:
            return
        kriged = {guided: [_kriged(x, guided) for x in advising] for guided in (True, False)}
        self.guided = _error(advising, kriged[True]) < _error(advising, kriged[False])
        self.kriged = kriged[self.guided]
        upsampler.guided.fill_(self.guided)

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

    def _refined(self, trials: list[Trial], fills: list[Tensor]) -> list[Tensor]:
        pairs = zip(trials, fills, strict=True)
        return [self.upsampler.refinement(fill, trial.shown.isnan()) for trial, fill in pairs]

    def choose(self) -> None:
        """Keep the refinement only if it helps."""
        trials = self.advising
        if trials and _error(trials, self._refined(trials, self.kriged)) >= _error(
            trials, self.kriged
        ):
            self.upsampler.refinement = Refinement()

    def verdict(self, trials: list[Trial], reported_unit: float) -> tuple[Evaluation, Evidence]:
        """Score the upsampler on other trials, and take the peer in its place if that wins."""
        kriged = [_kriged(trial, self.guided) for trial in trials]
        estimate = Estimate(
            mean=at_withheld(trials, self._refined(trials, kriged)),
            latents=torch.empty(0),
            generated=at_withheld(trials, (trial.generated for trial in trials)),
            anomaly=torch.empty(0),
            draws=lambda count: iter(()),
        )
        chosen = Calibration()
        judge = _judge_of(trials, reported_unit)
        scores, evidence = validate(judge, estimate, [interpolation(trials)], chosen, scales=(1, 1))
        if chosen.peer_won and chosen.peer_strength:
            self.upsampler.peer_length.fill_(chosen.peer_strength)
        gain = 0.0
        if self.guided and (unguided := _error(trials, [_kriged(x, False) for x in trials])):
            gain = 1 - _error(trials, kriged) / unguided
        return replace(scores, generator_gain=gain), evidence


def _kriged(trial: Trial, guided: bool) -> Tensor:
    around = first_guess(trial.shown, trial.recovered if guided else None, trial.covered)
    return along_edges(trial.shown, around, guided)
