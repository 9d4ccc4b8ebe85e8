"""Find a table among the titles, notes, units and totals that people put around it.

Its rows are the longest run of lines whose cells agree in number and in type.
"""

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from abpkit_plugins.formats._header import Header, is_a_progression, is_a_rule, nearest_header
from abpkit_plugins.formats._profile import (
    BLANK,
    NUMBER,
    Profile,
    Role,
    has_anchors,
    type_of,
    types_of,
)

FIRST_LINES = 400  # A table that fills most of so many lines needs no longer search.
LONGEST_PREAMBLE = 5000  # In lines that are not empty.
LAST_LINES = 100
SAMPLED_ROWS = 2000
FEWEST_OF_ANOTHER_TABLE = 8  # Rows.
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|min(imum)?|max(imum)?)\W*", re.I)

Line = Callable[[int], list[str]]


@dataclass(frozen=True)
class Layout:
    """The lines that are a table's `rows`, and its header if it has one.

    asides: the lines among the rows that are something else.
    another: the first line of another table that is as regular, if there is one.
    """

    rows: list[int]
    header: Header | None
    profile: Profile
    width: int
    asides: list[int] = field(default_factory=list)
    another: int | None = None

    @property
    def header_row(self) -> int | None:
        return self.header.row if self.header else None


@dataclass(frozen=True)
class Sheet:
    """Any grid of text. line: gives a row's cells. filled: the rows that are not empty.

    is_plain: a quick test that passes most rows of the table, and nothing else.
    names_in: gives a row's cells as a header would be split.
    """

    line: Line
    filled: Sequence[int]
    is_plain: Callable[[int, Profile], bool] = lambda row, profile: False
    names_in: Line | None = None


def cell_of(line: Sequence[str], column: int) -> str:
    return line[column] if column < len(line) else ""


def sampled(rows: Sequence[int]) -> list[int]:
    """The first rows, and evenly spaced ones after them."""
    half = SAMPLED_ROWS // 2
    return [*rows[:half], *rows[half :: len(rows) // half + 1]]


def find_layout(sheet: Sheet, header_row: int | None = None, has_header: bool = True) -> Layout:
    """The layout of a sheet's longest table, or of the one under a `header_row` that is given."""
    line = functools.lru_cache(LONGEST_PREAMBLE + FIRST_LINES)(sheet.line)
    filled = sheet.filled if header_row is None else _block_under(header_row, sheet)
    if not filled:
        return Layout([], None, Profile(0, "", [], ()), 0)
    profile, n_judged = _profile_of(filled, line)
    roles = _roles(filled, line, sheet, profile, n_judged)
    runs = sorted(_runs(roles, line, profile), key=lambda run: -_count_rows(run, roles))
    rows = _trimmed(runs[0], roles, line, profile) if runs else []
    if not rows:
        return Layout([], None, profile, 0)
    asides = [row for row in runs[0] if rows[0] < row < rows[-1] and roles[row] == Role.ASIDE]
    names_in = sheet.names_in or line
    if header_row is not None:
        header: Header | None = Header(names_in(header_row), header_row)
    elif has_header:
        above = itertools.takewhile(lambda row: row < rows[0], sheet.filled)
        header, rows = _split_header(list(above), rows, line, names_in, profile)
    else:
        header = None
    if header is None:
        rows = list(itertools.dropwhile(lambda row: len(line(row)) != profile.width, rows))
    if profile.width == 1 and rows:
        rows = _with_empty_lines(rows, header, roles)
    others = (run for run in runs[1:] if _count_rows(run, roles) >= FEWEST_OF_ANOTHER_TABLE)
    another = next((row for run in others for row in run if roles[row] == Role.ROW), None)
    width = max((len(line(row)) for row in sampled(rows)), default=0)
    return Layout(rows, header, profile, width, asides, another)


def _block_under(header_row: int, sheet: Sheet) -> Sequence[int]:
    """The lines below a header, up to any that follows an empty one and has only words."""
    below = [row for row in sheet.filled if row > header_row]
    for index, (earlier, row) in enumerate(itertools.pairwise(below), start=1):
        if index > 1 and row - earlier > 1 and not has_anchors(types_of(sheet.line(row))):
            has_data = has_anchors(types_of(sheet.line(earlier)))
            return below[:index] if has_data else below
    return below


def _profile_of(filled: Sequence[int], line: Line) -> tuple[Profile, int]:
    """The rows' profile, and how many of the first lines it took to find."""
    profile = Profile.of([line(row) for row in filled[:FIRST_LINES]])
    if len(filled) <= FIRST_LINES:
        return profile, FIRST_LINES
    later = [line(row) for row in filled[FIRST_LINES :: len(filled) // LAST_LINES + 1]]
    n_rows = sum(profile.role(cells) == Role.ROW for cells in later)
    is_better = has_anchors(profile.types) or not has_anchors(Profile.of(later).types)
    if 2 * n_rows > len(later) and is_better:
        return profile, FIRST_LINES
    return Profile.of(
        [line(row) for row in filled[:: len(filled) // FIRST_LINES]]
    ), LONGEST_PREAMBLE


def _roles(
    filled: Sequence[int], line: Line, sheet: Sheet, profile: Profile, n_judged: int
) -> dict[int, Role]:
    """The role of each line. In the middle of a long table, the quick test settles most."""
    roles: dict[int, Role] = {}
    labels = set()
    for index, row in enumerate(filled):
        is_amid_rows = n_judged < index < len(filled) - LAST_LINES
        if is_amid_rows and roles.get(row - 1) == Role.ROW and sheet.is_plain(row, profile):
            roles[row] = Role.ROW
            continue
        cells = tuple(line(row))
        roles[row] = profile.role(cells)
        if roles[row] == Role.LABELS or (roles[row] == Role.POSSIBLE and index < 2):
            roles[row] = Role.ASIDE if cells in labels else roles[row]  # A header is repeated.
            labels.add(cells)
    return roles


def _runs(roles: dict[int, Role], line: Line, profile: Profile) -> list[list[int]]:
    """The lines between headers. Amid many rows, a line of a few words is a row too."""
    runs: list[list[int]] = [[]]
    n_rows = 0
    for row, role in roles.items():
        if role == Role.LABELS:
            is_amid_rows = n_rows > max(len(runs), 2) and roles.get(row - 1) not in (
                None,
                Role.ASIDE,
            )
            if not is_amid_rows or profile.agreement(line(row)).n_strange > 3:
                runs.append([])
                n_rows = 0
                continue
        runs[-1].append(row)
        n_rows += role == Role.ROW
    return [run for run in runs if run]


def _count_rows(run: list[int], roles: dict[int, Role]) -> int:
    return sum(roles[row] == Role.ROW for row in run)


def _trimmed(run: list[int], roles: dict[int, Role], line: Line, profile: Profile) -> list[int]:
    """A run's rows: from the first that is certain to the last, and the likely ones beside them."""
    certain = [row for row in run if roles[row] == Role.ROW]
    if not certain:
        return []
    first, last = certain[0], certain[-1]

    def adjoins(row: int, wanted: tuple[Role, ...]) -> bool:
        if roles.get(row) not in wanted or not run[0] <= row <= run[-1]:
            return False
        cells = line(row)
        is_lone = sum(bool(cell.strip()) for cell in cells) == 1 < profile.width
        is_vague = roles[row] == Role.POSSIBLE and (is_lone or profile.agreement(cells)[2])
        return not (is_vague or is_a_rule(cells))

    while adjoins(first - 1, (Role.LIKELY,)):
        first -= 1
    while adjoins(last + 1, (Role.LIKELY, Role.POSSIBLE)):
        last += 1
    rows = [row for row in run if first <= row <= last and roles[row] != Role.ASIDE]
    labels = {line(row)[0].strip() for row in rows[-LAST_LINES:-4]}
    while len(rows) > 1 and _SUMMARY.fullmatch(label := line(rows[-1])[0].strip()):
        if label in labels:
            break
        rows.pop()
    while len(rows) > 2 and rows[0] - 1 in roles and _goes_on_from_above(rows, line, profile):
        rows = rows[1:]
    while len(rows) > 2 and _is_a_stub(rows, line, profile):
        rows = rows[1:]
    return rows


def _is_a_stub(rows: list[int], line: Line, profile: Profile) -> bool:
    """Whether the first row is far shorter than the next ones, as a station's position is."""
    first, *others = (sum(bool(x.strip()) for x in line(row)) for row in rows[:LAST_LINES])
    cells = line(rows[0])
    is_odd = 2 * len(cells) < profile.width or profile.agreement(cells).n_strange > 0
    return is_odd and 2 * first < min(others)


def _goes_on_from_above(rows: list[int], line: Line, profile: Profile) -> bool:
    """Whether the first row lacks just what the header's last line lacks, and no other row does."""

    def blanks(row: int) -> set[int]:
        types = zip(types_of(line(row)), profile.types, strict=False)
        return {place for place, (own, usual) in enumerate(types) if own == BLANK != usual}

    own = blanks(rows[0])
    if len(own) < 3 or own != blanks(rows[0] - 1):
        return False
    return not any(own <= blanks(row) for row in rows[1:LAST_LINES])


def _split_header(
    above: list[int], rows: list[int], line: Line, names_in: Line, profile: Profile
) -> tuple[Header | None, list[int]]:
    """The header, and the rows without it if it was taken for the first of them."""
    first = line(rows[0])
    counts_up = is_a_progression(first) and not any(is_a_progression(line(x)) for x in rows[1:4])
    if counts_up and len(rows) > 1:
        return Header(names_in(rows[0]), rows[0]), rows[1:]
    if not has_anchors(profile.types):
        wide = [row for row in rows if sum(map(bool, line(row))) > 1 or profile.width == 1]
        top = wide[0] if wide else rows[0]
        below = (row for row in rows if row > top)
        return Header(names_in(top), top), list(
            itertools.dropwhile(lambda row: is_a_rule(line(row)), below)
        )
    header = nearest_header([(row, names_in(row)) for row in above[::-1][:LAST_LINES]], profile)
    numbers = [cell.strip() for cell in first if type_of(cell) == NUMBER]
    has_odd_words = profile.agreement(first).n_strange and all(map(str.isdigit, numbers))
    if header is None and has_odd_words and len(rows) > 1:
        return Header(names_in(rows[0]), rows[0]), rows[1:]
    return header, rows


def _with_empty_lines(rows: list[int], header: Header | None, roles: dict[int, Role]) -> list[int]:
    """In one bare column an empty line is a gap, unless all lines are spaced so."""
    if all(later - earlier > 1 for earlier, later in itertools.pairwise(rows)):
        return rows
    first = rows[0]
    while header and header.row is not None and first - 1 > header.row and first - 1 not in roles:
        first -= 1
    return [row for row in range(first, rows[-1] + 1) if roles.get(row) != Role.ASIDE]
