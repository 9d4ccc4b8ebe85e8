"""Y = f(Z) + ε where observed, and nothing elsewhere (experiment 5)."""

import math
import re
import warnings
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from abpkit.plugin import (
    AbpError,
    AbpWarning,
    Example,
    Layout,
    Measurements,
    Sensor,
    hookimpl,
    masked_name,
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
        self.form = arguments
        self.share = 0.0
        self.side = 0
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
        self.shares = dict[str, float]()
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
            size = example.values.shape[1:]
            files = self._mask_files(example)
            own = _own_mask(files[0], example.name, size) if files == [self.path] else None
            gaps = torch.stack([read_mask(x, size) for x in files]).any(0) if own is None else own
        elif self.form == "alpha" and example.alpha is not None:
            gaps = example.alpha < 0.5
        else:
            return blank if (blank := example.values.isnan()).any() else None
        self.shares[example.name] = float(gaps.float().mean())
        return gaps

    def _mask_files(self, example: Example) -> list[Path]:
        assert self.path
        if self.from_checkpoint:
            raise AbpError(
                "--obs: this model was trained with mask files, and a path in a checkpoint is "
                "never read. Give --obs masked:file=PATH again."
            )
        if not self.path.exists():
            raise AbpError(f"{self.path}: there is no such mask file or folder. Check the path.")
        name = example.name
        own = example.path
        # A name keeps its extension where two pictures differ only in that.
        keys = [name + own.suffix] if own else []
        keys += [name, _SUFFIX.sub("", name)]
        offers = (
            [index.get(key.casefold(), []) for key in keys for index in self._masks]
            if self.path.is_dir()
            else [[self.path]]
        )
        for files in offers:
            if others := [file for file in files if not (own and file.samefile(own))]:
                return others
        if any(offers):
            raise AbpError(
                f"{own}: it would be its own mask. Name its mask {Path(name).name}_mask.png."
            )
        raise AbpError(f"{self.path}: it has no mask for '{name}'. Add one with that name.")

    @cached_property
    def _masks(self) -> tuple[dict[str, list[Path]], dict[str, list[Path]]]:
        """By their pictures' names: those that are named as masks, and those named just alike."""
        assert self.path
        named: dict[str, list[Path]] = {}
        alike: dict[str, list[Path]] = {}
        # Of files with one stem the last wins, so notes go first.
        found = (file for file in self.path.rglob("*") if file.is_file())
        for file in sorted(found, key=lambda file: (bool(_SUFFIX.search(file.name)), file)):
            place = file.relative_to(self.path)
            stem = place.with_suffix("").as_posix().casefold()
            alike[stem] = alike[place.as_posix().casefold()] = [file]
            if _SUFFIX.search(file.name) and (picture := masked_name(stem)):
                named.setdefault(picture, []).append(file)
        return named, alike

    def _remark(self) -> None:
        """On the masks that have been read since the last time."""
        shares = self.shares
        self.shares = {}
        empty, full = ([name for name, x in shares.items() if x == end] for end in (0, 1))
        remarks = []
        if shares and len(empty) == len(shares):
            remarks.append("no pixel is missing, so there is nothing to fill.")
        elif empty and self.path:
            remarks.append(
                f"{len(empty):,} of the masks hide nothing, such as that of '{empty[0]}'."
            )
        if full:
            remarks.append(
                f"{len(full):,} of the masks hide everything, such as that of '{full[0]}'."
            )
        elif self.path and shares and min(shares.values()) > 0.6:
            remarks.append(
                "most of every picture is hidden. If the masks are inverted, invert them."
            )
        for remark in remarks:
            warnings.warn(f"--obs masked:{self.form}: {remark}", AbpWarning, stacklevel=1)

    def measure(self, data: Tensor, rng: torch.Generator, *_: Tensor) -> Measurements:
        self.alpha_found |= bool(self.shares)
        if self.form == "alpha" and not self.alpha_found:
            raise AbpError("no picture has any transparency. Use masked:file=PATH, or full.")
        self._remark()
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
