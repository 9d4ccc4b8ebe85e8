"""How large the page of `abp fill --report` is, and how much of the fill's time it takes."""

from functools import partial
from pathlib import Path
from unittest import mock

import abpkit
from abpkit.api.report.page import Page
from common import options, print_table
from timing import seconds


def measure(source: Path, minutes: float | None, out: Path) -> dict[str, object]:
    out.mkdir(parents=True, exist_ok=True)
    report = out / f"{source.stem}.html"
    write = Page.write
    spent = []

    def timed_write(page: Page, path: Path) -> None:
        spent.append(seconds(partial(write, page, path)))

    fill = partial(abpkit.fill, source, minutes=minutes, report=report, overwrite=True)
    with mock.patch.object(Page, "write", timed_write):
        total = seconds(fill)
    return {
        "Data": source.name,
        "Page, MB": f"{report.stat().st_size / 1e6:.2f}",
        "Seconds: the page, the whole fill": f"{spent[0]:.1f}, {total:.0f}",
    }


if __name__ == "__main__":
    given = options(__doc__, "files or folders with gaps. Each result is written beside its input")
    print_table(measure(source, given.minutes, given.out) for source in given.data)
