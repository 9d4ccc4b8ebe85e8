"""Y = f(Z) + ε where observed, and nothing elsewhere (experiment 5)."""

import math
import re
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import (
    AbpError,
    Example,
    Layout,
    Measurements,
    Sensor,
    hookimpl,
    read_array,
    read_mask,
)

_FORMS = "Write masked:p0.9, masked:m30, masked:alpha, masked:nan or masked:file=PATH."
_SUFFIX = re.compile(r"\.(png|jpe?g|jfif|tiff?|bmp|webp|gif|p[gpb]m|npy)$", re.IGNORECASE)
BLOCK = 3


class Masked(Sensor):
    """Some values are missing: masked:p0.9, :m30, :alpha, :nan or :file=PATH.

    In a sound, a square of side n is a run of n² samples. In a table, p hides single cells.
    """

    def __init__(self, arguments: str = "") -> None:
        super().__init__()
        self.form, self.share, self.side = arguments, 0.0, 0
        self.path = Path(arguments[5:]).expanduser() if re.match("file=.", arguments) else None
        if re.fullmatch(r"p[0-9]*\.?[0-9]+", arguments):
            self.share = float(arguments[1:])
            if not 0 < self.share < 1:
                raise AbpError("the share hidden must lie between 0 and 1. For 90%, write p0.9.")
        elif re.fullmatch("m[1-9][0-9]{0,8}", arguments):
            self.side = int(arguments[1:])
        elif not (self.path or arguments in ("alpha", "nan")):
            raise AbpError(f"this is malformed. {_FORMS}")
        self.simulates = bool(self.share or self.side)
        self.alpha_found = False
        self.paths = [self.path] if self.path else []

    @property
    def finds_gaps(self) -> bool:
        return not self.simulates

    @property
    def reads_alpha(self) -> bool:
        return self.form == "alpha"

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        size = layout.shape[1:]
        if self.form == "alpha" and len(size) != 2:
            raise AbpError(f"--model {layout.model} has no transparency. Use masked:nan.")
        if self.side and not size:
            raise AbpError(f"--model {layout.model} has no squares to hide. Use masked:p0.3.")
        if self.side and (self.side**2 >= math.prod(size) or self.side > min(size)):
            shape = "×".join(map(str, reversed(size)))
            raise AbpError(f"the square does not fit within the {shape} signal. Make it smaller.")

    def find_gaps(self, example: Example) -> Tensor | None:
        if self.path:
            file, size = self._mask_file(example.name), example.values.shape[1:]
            own = _own_mask(file, example.name, size) if file == self.path else None
            return read_mask(file, size) if own is None else own
        if self.form == "alpha" and example.alpha is not None:
            self.alpha_found = True
            return example.alpha < 0.5
        blank = example.values.isnan()
        return blank if blank.any() else None

    def _mask_file(self, name: str) -> Path:
        assert self.path
        if self.from_checkpoint:
            raise AbpError(
                "--obs: this model was trained with mask files, and a path in a checkpoint is "
                "never read. Give --obs masked:file=PATH again."
            )
        if not self.path.exists():
            raise AbpError(f"{self.path}: there is no such mask file or folder. Check the path.")
        if not self.path.is_dir():
            return self.path
        # A name keeps its extension where two pictures differ only in that.
        for key in (name, name.rpartition(".")[0]):
            if key in self._masks and (key == name or _SUFFIX.search(name)):
                return self._masks[key]
        raise AbpError(f"{self.path}: it has no mask for '{name}'. Add one with that name.")

    @cached_property
    def _masks(self) -> dict[str, Path]:
        assert self.path
        # Of files with one stem the last wins, so notes go first.
        found = (file for file in self.path.rglob("*") if file.is_file())
        files = sorted(found, key=lambda file: (bool(_SUFFIX.search(file.name)), file))
        places = {file.relative_to(self.path): file for file in files}
        by_stem = {place.with_suffix("").as_posix(): file for place, file in places.items()}
        return by_stem | {place.as_posix(): file for place, file in places.items()}

    def measure(self, data: Tensor, rng: torch.Generator, *_: Tensor) -> Measurements:
        if self.form == "alpha" and not self.alpha_found:
            raise AbpError("no picture has any transparency. Use masked:file=PATH, or full.")
        if not self.simulates:
            return Measurements.without(data)
        if data.ndim == 2:
            return Measurements.without(data, torch.rand(data.shape, generator=rng) < self.share)
        hide = self._square if self.side else self._pepper
        return Measurements.without(data, torch.stack([hide(data.shape[2:], rng) for _ in data]))

    def _square(self, size: torch.Size, rng: torch.Generator) -> Tensor:
        side = self.side if len(size) == 2 else self.side**2
        corner = [int(torch.randint(length - side + 1, (), generator=rng)) for length in size]
        hidden = torch.zeros(size, dtype=torch.bool)
        hidden[tuple(slice(low, low + side) for low in corner)] = True
        return hidden[None]

    def _pepper(self, size: torch.Size, rng: torch.Generator) -> Tensor:
        """Lay blocks in a random order until the share is hidden. They may hang over the edge."""
        block = (BLOCK, BLOCK) if len(size) == 2 else (1, BLOCK**2)
        height, width = (1, *size)[-2:]
        turns = torch.rand(1, height + block[0] - 1, width + block[1] - 1, generator=rng)
        covered_at = -functional.max_pool2d(-turns, block, stride=1).view(1, *size)
        last = covered_at.flatten().kthvalue(math.ceil(self.share * size.numel())).values
        return covered_at <= last


def _own_mask(file: Path, name: str, size: torch.Size) -> Tensor | None:
    """An example's mask, if the file is an array with one for each."""
    stack = read_array(file) if file.suffix.lower() == ".npy" and len(size) == 2 else None
    if stack is None or stack.ndim < 3 or (stack.ndim == 3 and stack.shape[2] <= 4):
        return None
    if stack.shape[1:3] != size or not name.isdecimal() or int(name) >= len(stack):
        raise AbpError(f"{file}: it has no mask for '{name}'. Give a stack shaped like DATA's.")
    missing = torch.from_numpy(np.array(stack[int(name)]) != 0)
    return missing[None] if missing.ndim == 2 else missing.movedim(-1, 0)


@hookimpl
def abp_observations() -> dict[str, type[Sensor]]:
    return {"masked": Masked}
