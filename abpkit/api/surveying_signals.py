"""How DATA that is no table is read. That takes a model's own reader, and so torch."""

from typing import Any

import torch

from abpkit.api.filling import with_choices
from abpkit.api.inputs import Data, Inputs
from abpkit.api.parts import Parts
from abpkit.api.setting_up import create
from abpkit.runtime.distributed import ALONE


@torch.no_grad()
def survey_signals(data: Data, given: dict[str, Any]) -> dict[str, Any]:
    inputs = Inputs.of(data)
    parts, given = with_choices(inputs, Parts(), given)
    method, dataset, store = create(inputs, parts, given, ALONE)
    run = method.run
    channels, *sides = run.record.shape
    return {
        "model": run.settings.model,
        "obs": run.settings.obs,
        "examples": len(store),
        "shape": [*sides, channels],
        "missing": dataset.signals.missing,
        "findings": [list(finding) for finding in run.schema.findings()],
    }
