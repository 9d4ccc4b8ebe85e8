"""What was asked for, spelled so that it can be asked for again."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abpkit.media.selection import as_typed
from abpkit.media.sources import Source
from abpkit.runtime.errors import flag

_KEYWORDS = {"variables": "variable"}  # Where a setting and its keyword differ.
_UNSPOKEN = ("stops_early",)  # The command sets these itself.


@dataclass(frozen=True)
class Call:
    """verb: the command. options: by their settings' names. checkpoint: a path, or a model."""

    verb: str
    source: Source | None
    options: dict[str, Any]
    checkpoint: object = None

    @property
    def is_training(self) -> bool:
        return self.checkpoint is None

    @property
    def title(self) -> str:
        if isinstance(self.source, Path):
            return f"abp {self.verb}: {self.source.name or self.source.absolute().name}"
        return f"abp {self.verb}"

    def spelled(self) -> str:
        """As a command if DATA is a path, and else in Python."""
        options = {
            name: value
            for name, value in self.options.items()
            if value is not None and name not in _UNSPOKEN
        }
        if "size" in options:
            options["size"] = "x".join(map(str, options["size"][::-1]))
        has_paths = isinstance(self.checkpoint, str | Path | None) and ... not in options.values()
        if has_paths and isinstance(self.source, Path | None):
            checkpoint = [shlex.quote(str(self.checkpoint))] * (not self.is_training)
            data = [as_typed(self.source)] if self.source else []
            flags = [word for name, value in options.items() for word in _flags(name, value)]
            return " ".join(["abp", self.verb, *checkpoint, *data, *map(shlex.quote, flags)])
        arguments = ["model"] * (not self.is_training) + ["data"] * (self.source is not None)
        arguments += [
            f"{_KEYWORDS.get(name, name)}={_literal(value)}" for name, value in options.items()
        ]
        return f"abpkit.{self.verb}({', '.join(arguments)})"


def _literal(value: object) -> str:
    return "..." if value is ... else repr(value)


def _flags(name: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    values = value if isinstance(value, list) else [value]
    return [word for one in values for word in (flag(name), str(one).removesuffix(".0"))]


def spelled(option: object) -> object:
    """An option as a report shows it: a name or a path as it is, and an array as an ellipsis."""
    if isinstance(option, Path):
        return str(option)
    return option if isinstance(option, str | bool | None) else ...
