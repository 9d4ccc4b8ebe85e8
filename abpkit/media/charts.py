"""Figures by matplotlib, in one style, in which a user's text stays text."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from PIL import Image

OBSERVED = "#31587a"
FILLED = "#d9541e"
WIDTH = 9.0  # In inches.
DOTS_AN_INCH = 110
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A column may be called $x$.
    "font.size": 9,
    "lines.linewidth": 1.1,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
}


@contextmanager
def styled() -> Iterator[None]:
    """Make and save figures within this. It leaves the caller's own settings alone."""
    import matplotlib

    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def figure(n_rows: int, n_columns: int, height: float) -> tuple[Any, list[Any]]:
    """A figure and its plots, row by row. height: of each row, in inches."""
    from matplotlib.figure import Figure

    made = Figure((WIDTH, n_rows * height + 0.3), DOTS_AN_INCH, layout="constrained")
    return made, list(made.subplots(n_rows, n_columns, squeeze=False).flat)


def as_image(made: Any) -> Image.Image:
    file = io.BytesIO()
    made.savefig(file, format="png")
    return Image.open(file).convert("RGB")
