"""What the owner of a log says of its time and its series."""

from dataclasses import dataclass

from abpkit.columns.options import ColumnOptions

# Whoever gives one of these has a log in mind.
FOR_LOGS = frozenset({"time", "time_format", "by", "add_rows"})


@dataclass(frozen=True, kw_only=True)
class LogOptions(ColumnOptions):
    """What the user says of a log."""

    time: list[str] | None = None  # The columns that give it.
    time_format: str | None = None  # How they spell it.
    by: list[str] | None = None  # The columns that tell one series from another.
    variables: list[str] | None = None  # Those of a data set that are to be filled.
    add_rows: bool | None = None  # Whether the rows that a regular log lacks are added.
