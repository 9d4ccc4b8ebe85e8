"""Find the names of a table's columns: the nearest line above its rows that names them."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from abpkit_plugins.formats._profile import BLANK, NUMBER, WORD, Profile, type_of

LEAST_MERIT = 0.4  # The share of the columns that a header names.
LEAST_MERIT_FROM_AFAR = 0.8
MOST_LINES_BETWEEN = 2  # Such as "[data]", between a header and the rows.
MOST_LINES = 64  # In a header.
NEARLY = 0.12  # Of two lines whose merits differ by less, the nearer is the header.

_UNIT = re.compile(
    r"[(\[].*[)\]]|%|#|°.*|deg(rees?)?[ _]?[CFKT]?|[µunmckhM]?(m|g|s|Pa|W|V|A|J|Hz|bar|mol|[lL])"
    r"([23²³]|[ ./]\S*[0-9]|/\S{1,5})*|Wh|kWh|mb|pp[mb]v?|psu|yr|mo|dy|hr|mn|days|hours|Volts"
    r"|unitless|string|float|double|int(eger)?|long|TS|RN|Avg|Smp|Tot"
)
_ITEM = re.compile(r"""'[^']*'|"[^"]*"|[^\s=:]+""")


@dataclass(frozen=True)
class Header:
    """The `names` of the columns. Their `row` is None if a preamble lists them, one to a line."""

    names: list[str]
    row: int | None


def is_a_progression(cells: Sequence[str]) -> bool:
    """Whether a line's numbers count evenly, as years or wavelengths do that label columns."""
    try:
        numbers = [float(cell) for cell in cells if type_of(cell) == NUMBER]
    except ValueError:
        return False
    steps = [round(b - a, 6) for a, b in itertools.pairwise(numbers)]
    if len(steps) < 2 or not (min(steps) > 0 or max(steps) < 0):
        return False
    are_years = all(1700 <= number <= 2100 and number % 1 == 0 for number in numbers)
    is_even = len(set(steps)) == 1
    return (is_even and abs(steps[0]) == 1) or (len(steps) > 4 and (is_even or are_years))


def is_a_rule(cells: Sequence[str]) -> bool:
    """Whether a line only sets others apart, as a row of dashes or a bare # does."""
    return not any(map(str.isalnum, "".join(cells)))


def merit_of(names: Sequence[str], profile: Profile) -> float:
    """The share of a table's columns to which a line gives a name of their own."""
    wanted = [place for place, kind in enumerate(profile.types) if kind != BLANK]
    own = {names[place].strip() for place in wanted if place < len(names)}
    n_extra = sum(bool(name.strip()) for name in names[profile.width + 1 :])
    if is_a_progression(names):
        return len(own) / max(len(wanted), 1)
    return (sum(map(_merit_of_a_name, own)) - n_extra / 2) / max(len(wanted), 1)


def _merit_of_a_name(name: str) -> float:
    kind = type_of(name)
    if kind != WORD:
        return {BLANK: 0.0, NUMBER: -0.2}.get(kind, 0.5)
    if _UNIT.fullmatch(name.lstrip("#")) or name[0] in "{<" or name.endswith(":"):
        return 0.45
    return 0.7 if name[0].isdigit() or len(name) > 60 else 1.0


def nearest_header(above: Sequence[tuple[int, list[str]]], profile: Profile) -> Header | None:
    """The header among the lines `above` the rows, from the nearest up, each with its row."""
    block: list[tuple[float, int, list[str]]] = []
    n_between = 0
    for row, cells in above[:MOST_LINES]:
        if is_a_rule(cells):
            continue
        if block and block[-1][1] - row > 2:
            break
        n_filled = sum(bool(cell.strip()) for cell in cells)
        is_wide = len(cells) >= 0.7 * len(profile.types.rstrip(BLANK))
        if is_wide and (n_filled > 1 or profile.width <= 2 or block or not n_between):
            block.append((merit_of(cells, profile), row, cells))
        elif block or (n_between := n_between + 1) > MOST_LINES_BETWEEN:
            break
    best = max((merit for merit, _, _ in block), default=0.0)
    if best < (LEAST_MERIT_FROM_AFAR if n_between else LEAST_MERIT):
        return None
    return next(Header(cells, row) for merit, row, cells in block if merit >= best - NEARLY)


def listed_names(preamble: Sequence[str], width: int) -> Header | None:
    """Names that a preamble gives in a run of like lines, such as "# name 3 = depth"."""
    lines = [_ITEM.findall(line) for line in preamble if line.strip()]

    def opening(items: list[str]) -> str:
        return next((item.lower() for item in items if any(map(str.isalpha, item))), "")

    for _, group in itertools.groupby(lines, opening):
        run = list(group)
        if width < 3 or len(run) != width:
            continue
        for items in zip(*run, strict=False):
            if len(set(items)) == width and all(type_of(item) == WORD for item in items):
                return Header([item.strip("'\"") for item in items], None)
    return None
