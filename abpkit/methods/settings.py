"""The settings of a run, as a checkpoint stores it, and the limits on each option."""

import math
import re
from dataclasses import dataclass

from abpkit.media.base import Resampling
from abpkit.runtime.errors import AbpError, flag, unknown_name

Size = int | str | tuple[int, int]
FITS = ("crop", "stretch")
DETAILS = ("none", "examples")

_RANGES: dict[str, tuple[float, float]] = {
    "latent_dim": (1, 2048),
    "sample_rate": (1000, 384_000),
    "epochs": (1, 10**9),
    "minutes": (1e-4, 10**6),
    "seed": (0, 2**63 - 1),
    "sigma": (1e-4, 100),
    "steps": (1, 10**4),
    "step_size": (1e-6, 10),
    "batch_size": (1, 10**6),
    "learning_rate": (1e-9, 10),
    "count": (1, 10**7),
    "seconds": (1e-3, 3600),
    "frames": (1, 10**5),
    "grid": (2, 64),
    "samples": (0, 1000),
    # Only a checkpoint can name the rest.
    "copies": (1, 256),
    "updates": (1, 10**12),
    "inference_steps": (0, 10**4),
    "averaged_steps": (0, 10**4),
    "temperature": (0, 100),
    "held_back": (0, 0.5),
}


@dataclass(frozen=True)
class Settings:
    """What `train` was asked for, with every gap filled from a preset. See docs/reference.md."""

    model: str
    preset: str
    generator: str  # Like `prior` and `obs`: a spec, or an object's <name>.
    prior: str
    sampler: str
    latent_dim: int
    sigma: float
    step_size: float
    learning_rate: float
    weight_decay: float
    batch_size: int
    inference_steps: int
    averaged_steps: int  # A recovery is the mean of f over this many draws of Z.
    obs: str = "full"
    seed: int = 0
    size: tuple[int, int] | None = None  # Height and width.
    fit: str | None = None
    sample_rate: int | None = None
    variables: list[str] | None = None
    log: bool | None = None
    types: list[str] | None = None  # Of columns, each as NAME=TYPE.
    time: list[str] | None = None  # The columns that give it.
    by: list[str] | None = None  # Those that tell one series from another.
    mask_by: list[str] | None = None  # Rules by which a quality layer marks more gaps.
    rules: bool | None = None  # Whether fills obey a table's own. By default they do.
    missing: float | list[float | str] | None = None  # What marks a gap.
    detail: str | None = None  # Where the samples of objects take theirs from.
    stops_early: bool = False
    shares_minutes: bool = False  # The caller gave them, so they are for all stages together.
    epochs: int | None = None
    minutes: float | None = None
    updates: int | None = None  # Of W. Training ends with the first of these three budgets.
    steps: int = 1
    temperature: float = 1.0
    learn_sigma: bool = False
    robustness: float = 0.0
    hold: float = 0.1  # For this share of a `fast` run, W catches up with the Z that PCA gave.
    copies: int = 1
    augmented: bool = False  # The copies are augmented pictures, and an epoch is one copy's worth.
    rounded: bool = False  # Resized pictures of 8 bits are kept in 8 bits.
    held_back: float = 0.0  # The share of the observed values that training does not see.
    smoothing: float = 0.0  # Against the patterns that f would invent where it sees no data.
    weight_prior: float = 0.0  # More weight decay, divided by the number of examples.

    def __post_init__(self) -> None:
        check_ranges(**vars(self))
        if self.fit is not None and self.fit not in FITS:
            raise unknown_name("--fit", self.fit, FITS)
        if self.detail is not None and self.detail not in DETAILS:
            raise unknown_name("--detail", self.detail, DETAILS)

    @property
    def resampling(self) -> Resampling:
        return Resampling(
            self.size,
            self.fit,
            self.sample_rate,
            self.rounded,
            self.variables,
            self.log,
            self.types,
            self.time,
            self.by,
            self.mask_by,
            self.rules,
        )


def misplaced(name: str, model: str) -> AbpError:
    return AbpError(f"{flag(name)}: it does not go with --model {model}. Leave it out.")


def check_ranges(**options: object) -> None:
    """Refuse any number that lies outside its option's range."""
    for name, value in options.items():
        low, high = _RANGES.get(name, (-math.inf, math.inf))
        if isinstance(value, int | float) and not low <= value <= high:
            raise AbpError(f"{flag(name)}: {value} is out of range. Give {low:g} to {high:g}.")


def parse_size(size: Size | None) -> tuple[int, int] | None:
    """(height, width) from N, "WxH" or (width, height)."""
    if size is None:
        return None
    text = "x".join(map(str, size)) if isinstance(size, tuple | list) else str(size)
    match = re.fullmatch(r"([1-9]\d{0,8})(?:[xX×]([1-9]\d{0,8}))?", text.strip())
    if not match:
        raise AbpError(f"--size: '{text}' is not a size. Write N or WxH, such as 448 or 640x480.")
    return int(match[2] or match[1]), int(match[1])
