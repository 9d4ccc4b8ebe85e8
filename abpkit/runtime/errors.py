"""The one exception that a user's mistake raises, and how it names the option at fault."""

import difflib
import logging
import shlex
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class AbpError(Exception):
    """Bad input. The message names the file or option, the cause and the remedy.

    Examples:
        >>> import abpkit
        >>> try:
        ...     abpkit.train(epochs=0)
        ... except abpkit.AbpError as error:
        ...     print(error)
        --epochs: 0 is out of range. Give 1 to 1e+09.
    """


class AbpWarning(UserWarning):
    """Something was passed over or worked around, and the job went on.

    Examples:
        >>> import abpkit, numpy as np, warnings
        >>> with warnings.catch_warnings(record=True, action="always") as said:
        ...     run = abpkit.train(np.eye(9), model="table", steps=5)
        >>> said[0].category is abpkit.AbpWarning, str(said[0].message)[:7]
        (True, '--steps')
    """


@dataclass(frozen=True)
class TwoReadings:
    """A `doubt` that DATA cannot settle, with the options that choose each reading."""

    doubt: str
    taken: list[str]
    other: list[str]

    def warn(self, where: object) -> None:
        remedy = f"The first is taken. If that is wrong, add {shlex.join(self.other)}"
        warnings.warn(f"{where}: {self.doubt}. {remedy}", AbpWarning, stacklevel=1)

    def refusal(self, where: object, command: str) -> AbpError:
        both = (f"\n  {command} {shlex.join(options)}" for options in (self.taken, self.other))
        return AbpError(f"{where}: {self.doubt}. Say which, with one of these:{''.join(both)}")


def unknown_name(option: str, name: str, known: Iterable[str], label: str = "Choose") -> AbpError:
    """The error for a name that is not on offer, with the nearest one that is."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return AbpError(f"{option}: '{name}' is unknown.{hint} {label}: {', '.join(names)}.")


def flag(name: str) -> str:
    """The command-line spelling of an argument."""
    return "--" + {"variables": "variable", "types": "type", "ranges": "range"}.get(
        name, name
    ).replace("_", "-")


@contextmanager
def blaming(culprit: object) -> Iterator[None]:
    """Put the option or the file in front of a complaint."""
    try:
        yield
    except AbpError as error:
        raise AbpError(f"{culprit}: {error}") from error


@contextmanager
def quietly() -> Iterator[None]:
    """Without warnings or notes."""
    log = logging.getLogger("abpkit")
    was_disabled = log.disabled
    log.disabled = True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.disabled = was_disabled


@contextmanager
def renaming(scratch: object, name: object) -> Iterator[None]:
    """In a complaint, put the name that the user knows in place of a scratch file's."""
    try:
        yield
    except AbpError as error:
        raise AbpError(str(error).replace(str(scratch), str(name))) from error
