"""A caller's say in how a network's Z is inferred: its start, its steps and its chains."""

import copy
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from abpkit.api.inputs import Values
from abpkit.api.trained import checked_latents
from abpkit.inference.diagnostics import warn_of_far_draws
from abpkit.media.arrays import read_array
from abpkit.methods.method import Method
from abpkit.methods.settings import misplaced
from abpkit.model.prior import overrides
from abpkit.network.method import NetworkMethod
from abpkit.runtime.errors import AbpError, flag
from abpkit.runtime.limits import check_output
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Problem

Latents = Values | str | os.PathLike[str]
STEPS_FROM_NOISE = 100
CHECKED_DRAWS = 64


@dataclass(frozen=True)
class Steering:
    """The options of `infer` that change how Z moves. None leaves one as the model has it."""

    start: str | None = None
    steps: int | None = None
    temperature: float | None = None
    particles: int | None = None
    restarts: int | None = None
    latents: Latents | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def applied_to(self, method: Method, problem: Problem) -> Method:
        """A view of the method that infers so. The model itself is left as it was."""
        given = self.given
        if not given:
            return method
        self._check(method)
        steered = copy.copy(method)
        run = steered.run = copy.copy(method.run)
        changes = {name: given[name] for name in given.keys() - {"steps", "latents"}}
        steps = self._recovery_steps(method, problem)
        run.settings = run.settings.changed(**changes, recovery_steps=steps)
        if self.latents is not None:
            run.given_latents = first_latents(method, self.latents, len(problem.store))
        return steered

    def _check(self, method: Method) -> None:
        settings = method.run.settings
        if not isinstance(method, NetworkMethod):
            raise misplaced(min(self.given), settings.model)
        if self.start == "prior" and self.latents is not None:
            raise AbpError("--latents: with --start prior, Z starts from noise. Leave one out.")
        if self.steps is not None and not 0 <= self.steps <= 10**4:
            raise AbpError(f"--steps: {self.steps} is out of range. Give 0 to 10000.")
        if (self.restarts or 1) > 1 and method.model.prior.couples_examples:
            raise AbpError(f"{flag('restarts')}: --prior {settings.prior} ties the examples.")

    def _recovery_steps(self, method: Method, problem: Problem) -> int | None:
        """So many plain steps take the place of the preset's way, if that would not heed these."""
        options = method.run.options
        steps: int | None = options.recovery_steps if self.steps is None else self.steps
        if steps is None and self.start == "prior":
            return max(STEPS_FROM_NOISE, options.inference_steps)
        if steps is None and self.temperature is not None and problem.complete:
            steps = options.inference_steps
        return steps


def first_latents(method: Method, latents: Latents, count: int) -> Tensor:
    """A caller's first Z for each of so many examples, on the CPU."""
    if not isinstance(method, NetworkMethod):
        raise misplaced("latents", method.run.settings.model)
    values = _read(Path(latents)) if isinstance(latents, str | os.PathLike) else latents
    first = checked_latents(method.run, values).cpu()
    if len(first) != count:
        raise AbpError(f"--latents: it has {len(first):,} for {count:,} examples. Give one each.")
    return first


def _read(path: Path) -> Values:
    """The latents in an .npy file, or in the .safetensors file that `infer` wrote."""
    if path.suffix.lower() != ".safetensors":
        values = read_array(path)
        check_output(*values.shape)
        return values
    try:
        with safetensors.safe_open(path, "pt") as file:
            check_output(*file.get_slice("latents").get_shape())
            latents: Tensor = file.get_tensor("latents")
    except (OSError, safetensors.SafetensorError) as error:
        raise AbpError(f"{path}: it holds no latents. Give the file that infer wrote.") from error
    return latents.to(torch.float32)


def check_the_priors_draws(method: Method) -> None:
    """Warn if samples of a network would come from a Z unlike those that it has learned from."""
    model = method.model
    if isinstance(method, NetworkMethod) and overrides(model.prior, "sample", "energy"):
        count = max(1, CHECKED_DRAWS // model.latents[0, 0].numel())
        draws = model.draw(count, stream(0, "far"))
        warn_of_far_draws(draws, model.latents, method.run.settings.prior)
