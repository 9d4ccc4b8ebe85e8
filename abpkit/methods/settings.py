"""The settings of a run, as a checkpoint stores it, and the limits on each option."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Self

from abpkit.runtime.errors import AbpError, flag
from abpkit.runtime.generics import OptionsT
from abpkit.runtime.typed_json import field_names

Size = int | str | tuple[int, int]

_RANGES: dict[str, tuple[float, float]] = {
    "latent_dim": (1, 2048),
    "sample_rate": (1000, 384_000),
    "epochs": (1, 10**9),
    "minutes": (1e-4, 10**6),
    "seed": (0, 2**63 - 1),
    "sigma": (1e-4, 100),
    "steps": (1, 10**4),
    "step_size": (1e-6, 10),
    "temperature": (0, 100),
    "batch_size": (1, 10**6),
    "learning_rate": (1e-9, 10),
    "prior_learning_rate": (1e-9, 10),
    "particles": (1, 256),
    "restarts": (1, 256),
    "temperatures": (1, 10**6),
    "count": (1, 10**7),
    "seconds": (1e-3, 3600),
    "frames": (1, 10**5),
    "grid": (2, 64),
    "samples": (0, 1000),
    "intervals": (1, 99.9),
    # Only a checkpoint can name the rest.
    "copies": (1, 256),
    "updates": (1, 10**12),
    "inference_steps": (0, 10**4),
    "recovery_steps": (0, 10**4),
    "averaged_steps": (0, 10**4),
    "held_back": (0, 0.5),
}


@dataclass(frozen=True, kw_only=True)
class Settings(Generic[OptionsT]):
    """What `train` was asked for, with every gap filled from a preset. See docs/reference.md.

    These are the settings that all kinds share. The kind's own are a dataclass in `options`.
    """

    model: str  # This and the four parts below are each a spec, or an object's <name>.
    generator: str
    prior: str
    sampler: str
    obs: str = "full"
    preset: str
    latent_dim: int
    copies: int = 1  # Each example has so many augmented copies,
    particles: int = 1  # and each of those has so many Z.
    sigma: float
    robustness: float = 0.0  # The weight of the noise's tails.
    batch_size: int
    seed: int = 0
    missing: float | list[float | str] | None = None  # What marks a gap.
    header: int | None = None  # The line of a table's names, or 0 if it has none.
    separator: str | None = None
    decimal: str | None = None
    held_back: float = 0.0  # The share of the observed values that training does not see.
    epochs: int | None = None
    minutes: float | None = None
    updates: int | None = None  # Of W. Training ends with the first of these three budgets.
    stops_early: bool = False
    shares_minutes: bool = False  # The caller gave them, so they are for all stages together.
    options: OptionsT

    def __post_init__(self) -> None:
        check_ranges(**self.flat())

    @property
    def chains_an_example(self) -> int:
        return self.copies * self.particles

    def flat(self) -> dict[str, Any]:
        """The shared settings and the kind's options together, by their names."""
        shared = {name: value for name, value in vars(self).items() if name != "options"}
        return shared | vars(self.options)

    def changed(self, **changes: Any) -> Self:
        """A copy with other values for some settings, or for some of the kind's options."""
        shared, own = split_settings(changes)
        options: Any = self.options
        return replace(self, **shared, options=replace(options, **own))


def split_settings(flat: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Some values by their names, as those of the shared settings and all the others."""
    names = field_names(Settings)
    shared = {name: value for name, value in flat.items() if name in names}
    return shared, {name: value for name, value in flat.items() if name not in names}


def misplaced(name: str, model: str) -> AbpError:
    return AbpError(f"{flag(name)}: it does not go with --model {model}. Leave it out.")


def check_ranges(**options: object) -> None:
    """Refuse any number that lies outside its option's range."""
    for name, value in options.items():
        low, high = _RANGES.get(name, (-math.inf, math.inf))
        if isinstance(value, int | float) and not low <= value <= high:
            raise AbpError(f"{flag(name)}: {value} is out of range. Give {low:g} to {high:g}.")


def parse_size(size: Size | None) -> tuple[int, int] | None:
    """The height and the width, from N, "WxH" or (width, height)."""
    if size is None:
        return None
    text = "x".join(map(str, size)) if isinstance(size, tuple | list) else str(size)
    match = re.fullmatch(r"([1-9]\d{0,8})(?:[xX×]([1-9]\d{0,8}))?", text.strip())
    if not match:
        raise AbpError(f"--size: '{text}' is not a size. Write N or WxH, such as 448 or 640x480.")
    return int(match[2] or match[1]), int(match[1])
