"""The one exception that a user's mistake raises."""

import difflib
from collections.abc import Iterable


class AbpError(Exception):
    """Bad input. The message names the file or option, the cause and the remedy."""


class AbpWarning(UserWarning):
    """Something was passed over or worked around, and the job went on."""


def unknown_name(option: str, name: str, known: Iterable[str], label: str = "Choose") -> AbpError:
    """The error for a name that is not on offer, with the nearest one that is."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return AbpError(f"{option}: '{name}' is unknown.{hint} {label}: {', '.join(names)}.")
