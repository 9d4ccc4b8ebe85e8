"""What an answer, or its absence, says of the question that leads to it."""

import torch
from torch import Tensor

from abpkit.columns.column import WORDS
from abpkit.columns.likelihood import MixedLikelihood
from abpkit.columns.recoding import Recoding
from abpkit.data.measurements import Measurements

SLIP = 1e-3  # The chance that someone answers a question that was not for them.


def evidence_of_skips(
    known: Measurements, recoding: Recoding, likelihood: MixedLikelihood
) -> Tensor:
    """[rows, levels]: the chance of each row's blanks and answers, if it had that level."""
    evidence = known.values.new_ones(len(known), len(likelihood.owners))
    for skip in recoding.skips:
        is_modelled = recoding.columns[skip.place].is_a_channel
        if not (is_modelled and recoding.columns[skip.gate].kind in WORDS):
            continue
        gate = recoding.channel("", skip.gate)
        levels = (likelihood.owners == gate).nonzero()[:, 0]
        skips = torch.tensor(
            [x in skip.quantities for x in range(len(levels))], device=levels.device
        )
        if_blank = torch.where(skips, 1 - SLIP, skip.blank_share)
        has_answered = known.observed[:, recoding.channel("", skip.place), None]
        evidence[:, levels] *= (1 - if_blank).where(has_answered, if_blank)
    return evidence
