"""Turn JSON into the typed classes that it was written from, and refuse what does not fit them."""

import dataclasses
import functools
import types
import typing
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


def field_names(kind: Any) -> list[str]:
    """The names of the fields of a dataclass, or of an instance of one."""
    return [field.name for field in dataclasses.fields(kind)]


def parsed(kind: type[T], values: Any, **ready: Any) -> T:
    """The dataclass whose `asdict` gave these values. Its `ready` fields are taken as they are.

    A field that is absent takes its default. Anything else that is odd raises `TypeError`.
    """
    if not isinstance(values, dict) or values.keys() - field_names(kind):
        raise TypeError(f"these are not the fields of {kind.__name__}")
    hints = _hints(kind)
    return kind(**{name: _typed(hints[name], value) for name, value in values.items()}, **ready)


_hints: Any = functools.cache(typing.get_type_hints)


def _typed(hint: Any, value: Any) -> Any:
    kind = typing.get_origin(hint) or hint
    inner = typing.get_args(hint)
    if kind is Any:
        return value
    if kind in (types.UnionType, typing.Union):
        for option in inner:
            with suppress(TypeError):
                return _typed(option, value)
    elif isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return parsed(kind, value)
    elif kind is dict and isinstance(value, dict):
        return {key: _typed(inner[1], item) for key, item in value.items()}
    elif kind in (list, tuple) and isinstance(value, list):
        is_of_one_type = kind is list or inner[-1] is Ellipsis
        each = inner[:1] * len(value) if is_of_one_type else inner
        if len(each) == len(value):
            return kind(map(_typed, each, value))
    # JSON keeps whichever kind of number the caller gave.
    elif isinstance(value, int | float if kind in (float, bool) else kind):
        return value
    raise TypeError(f"a {type(value).__name__} is no {hint}")
