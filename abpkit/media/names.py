"""Match the names of columns and of levels, however they are spelled."""

import re
import unicodedata
from collections.abc import Sequence


def key_of(value: object) -> str:
    """What two spellings of one level share."""
    text = f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value)
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold().removesuffix(".")


def match(wanted: Sequence[str], offered: Sequence[str]) -> list[int | None]:
    """Where each name stands among those offered. A repeated name is matched in order."""
    free: list[str | None] = [key_of(name) for name in offered]
    places: list[int | None] = []
    for name in wanted:
        key = key_of(name)
        place = free.index(key) if key in free else None
        if place is not None and offered[place] != name:  # Both MM and mm may be offered.
            exact = (n for n, own in enumerate(offered) if own == name and free[n] is not None)
            place = next(exact, place)
        places.append(place)
        if place is not None:
            free[place] = None
    return places


def words_of(name: str) -> list[str]:
    """In lower case, whether it is written as wind_dir, WindDir or BPSys."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+", name)]
