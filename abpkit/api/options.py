"""From a caller's keywords to settings."""

from datetime import timedelta
from typing import Any

from abpkit.media.markers import Missing, parsed_markers
from abpkit.methods.settings import Size, parse_size

# Each of these takes one name, or several.
REPEATABLE = ("variables", "time", "by", "mask_by", "columns", "keep")


def chosen(
    size: Size | None = None,
    variable: Any = None,
    types: Any = None,
    ranges: Any = None,
    missing: Missing | None = None,
    **options: object,
) -> dict[str, Any]:
    """The settings for those of some options that were given."""
    if isinstance(types, dict):
        types = [f"{name}={kind}" for name, kind in types.items()]
    if isinstance(ranges, dict):
        ends = ([("" if end is None else repr(float(end))) for end in x] for x in ranges.values())
        ranges = [f"{name}={':'.join(own)}" for name, own in zip(ranges, ends, strict=True)]
    options["ranges"] = [ranges] if isinstance(ranges, str) else list(ranges or ()) or None
    if options.get("max_gap") is not None:
        gap: Any = options["max_gap"]
        options["max_gap"] = f"{gap.total_seconds():f}s" if isinstance(gap, timedelta) else str(gap)
    options["size"] = parse_size(size)
    options["variables"] = variable
    for name in REPEATABLE:
        value: Any = options.get(name)
        options[name] = [value] if isinstance(value, str) else list(value or ()) or None
    marks = parsed_markers(missing)
    is_one_number = len(marks) == 1 and not isinstance(marks[0], str)
    options["missing"] = marks[0] if is_one_number else marks or None
    options["types"] = list(types) if types else None
    return {name: value for name, value in options.items() if value is not None}
