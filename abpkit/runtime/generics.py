"""The type variables for a kind's own classes. Where none is named, any will do."""

from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:  # A default needs Python 3.13, but only the type checker reads it.
    import typing_extensions

    OptionsT = typing_extensions.TypeVar("OptionsT", covariant=True, default=Any)
    SchemaT = typing_extensions.TypeVar("SchemaT", covariant=True, default=Any)
else:
    OptionsT = TypeVar("OptionsT")
    SchemaT = TypeVar("SchemaT")
