"""Options in a TOML file, which `abp inspect --save` writes and every command takes."""

import functools
import inspect
import os
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from abpkit.runtime.errors import AbpError, unknown_name
from abpkit.runtime.files import replacing

Config = str | os.PathLike[str]
Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

LARGEST = 2**20  # In bytes.
COMMANDS = (
    "fill",
    "train",
    "infer",
    "synthesize",
    "evaluate",
    "inspect",
    "info",
    "plugins",
    "doctor",
)
# A plan has these, and a command that has a checkpoint finds them there.
READING = (
    *("model", "header", "separator", "decimal", "missing", "types", "rules", "variable", "time"),
    *("time_format", "by", "columns", "keep", "ranges", "max_gap", "extrapolate", "add_rows"),
)
_KEYWORDS = {"type": "types", "range": "ranges", "json": "as_json"}  # Where a flag differs.


def read_config(path: Config, command: str, known: Collection[str]) -> dict[str, Any]:
    """The options that a file has for a command: those at its top, and under [command]."""
    file = Path(path)
    try:
        if file.stat().st_size > LARGEST:
            raise AbpError(f"--config {file}: it has over {LARGEST >> 20} MiB. Give a TOML file.")
        stored = tomllib.loads(file.read_text("utf-8-sig"))
    except OSError as error:
        raise AbpError(f"--config {file}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise AbpError(f"--config {file}: it is not TOML ({error}). Correct it.") from error
    sections = {name: stored.pop(name) for name in COMMANDS if isinstance(stored.get(name), dict)}
    options = {}
    for key, value in (stored | sections.get(command, {})).items():
        name = _KEYWORDS.get(key, key.replace("-", "_"))
        if name in known and name != "config":
            options[name] = _as_wishes(value)
        elif name not in READING and not (command == "inspect" and key in stored):
            raise unknown_name(f"--config {file}", key, known, f"The options of {command}")
    return options


def _as_wishes(value: Any) -> Any:
    """A table such as {rh = [0, 100]}, as the NAME=VALUE that a command line would have."""
    if not isinstance(value, dict):
        return value
    spelled = (":".join(map(str, x)) if isinstance(x, list) else x for x in value.values())
    return [f"{name}={own}" for name, own in zip(value, spelled, strict=True)]


def write_config(options: Mapping[str, Any], path: Path) -> None:
    import tomli_w

    keys = {keyword: key for key, keyword in _KEYWORDS.items()}
    stored = {keys.get(name, name.replace("_", "-")): value for name, value in options.items()}
    with replacing(path) as draft:
        draft.write_text(tomli_w.dumps(stored), "utf-8")


def configurable(
    *more: Callable[..., object],
) -> Callable[[Callable[Parameters, Returned]], Callable[Parameters, Returned]]:
    """Let a function's `config` supply the keywords that its caller leaves out.

    more: other functions, whose keywords it takes too.
    """

    def decorate(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
        @functools.wraps(function)
        def configured(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
            if isinstance(config := keywords.get("config"), str | os.PathLike):
                known = [x for one in (function, *more) for x in inspect.signature(one).parameters]
                options = read_config(config, function.__name__, [*known, "as_json"])
                for name in options.keys() - {"as_json", *known[: len(arguments)]}:
                    if keywords.get(name) is None:
                        keywords[name] = options[name]
            return function(*arguments, **keywords)

        return configured

    return decorate
