"""Fit to held-back values what must vary with the data: how to combine, and how sure to be."""

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.model.model import Model, Record
from abpkit.recovery.baselines import LENGTHS
from abpkit.recovery.evaluation import error_unit
from abpkit.recovery.recoverer import Recoverer, Recovery
from abpkit.recovery.uncertainty import Completer, spread_of

TRUSTS = (1.0, 0.8, 0.6, 0.3, 0.0)
LENGTHS_TRIED = {0: (), 1: (LENGTHS[1], 50.0, 6.0, 1.0), 2: (30.0, 12.0, 5.0, 2.0)}  # By axes.
CALIBRATING_DRAWS = 8
_COVERAGE, _ITS_HALF_WIDTH = 0.9, 1.645
_FEWEST_VALUES = 100  # A choice made on fewer would be mostly chance.


def tune(model: Model, known: Measurements, held: Measurements, start: Tensor) -> Recovery:
    """Set the record's trust, length and spread, and return the recovery that they give.

    known: what training saw of some examples. held: what it did not. start: their latents.
    """
    record, observation, seed = model.record, model.observation, model.settings.seed
    latents, generated = Recoverer(model, observation, False, seed).infer(known, start)
    sensor, team = observation.sensor, model.share.team
    unit, tried = error_unit(model, sensor.direct), {}

    def miss(signals: Tensor) -> Tensor:
        return ((sensor(signals) - held.values) / unit)[held.observed]

    def attempt(trust: float, length: float) -> tuple[float, Tensor]:
        record.trust, record.length = trust, length
        if (trust, length) not in tried:
            signals = Recoverer(model, observation, False, seed).combine(known, generated)
            errors = miss(signals)
            absolute, square = team.sum(torch.stack([errors.abs().sum(), errors.square().sum()]))
            tried[trust, length] = float(absolute * square.sqrt()), signals
        return tried[trust, length]

    def best(options: list[tuple[float, float]]) -> tuple[float, float]:
        """The last of some ordered options that is no worse than the one before it."""
        chosen = options[0]
        for option in options[1:]:
            if attempt(*option)[0] > attempt(*chosen)[0]:
                break
            chosen = option
        return chosen

    trust, length = Record.trust, Record.length  # Not those that an earlier ending chose.
    enough = team.sum(held.observed.sum()) >= _FEWEST_VALUES
    if enough:
        trust, _ = best([(option, length) for option in TRUSTS])
        _, length = best([(trust, x) for x in LENGTHS_TRIED[model.medium.axes] or [length]])
    recovery = Recovery(latents, generated, attempt(trust, length)[1])
    if enough and not observation.likelihood.logits:
        completer = Completer(Recoverer(model, observation, False, seed))
        deviations = completer.deviations(known, recovery, CALIBRATING_DRAWS)
        measured = (sensor(recovery.signals + deviation) for deviation in deviations)
        spread = (spread_of(measured, sensor(recovery.signals)) / unit)[held.observed]
        ratios = miss(recovery.signals).abs() / spread.clamp(min=1e-9)
        ratios = torch.cat(team.gather(ratios.cpu())).sort().values
        record.spread = float(ratios[int(_COVERAGE * len(ratios))]) / _ITS_HALF_WIDTH
    return Recovery(latents, observation.likelihood.quantise(generated), recovery.signals)
