"""Keep what a job says, for its report, without changing who else hears it."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from abpkit.runtime.errors import AbpWarning


@dataclass
class Notes:
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def taken(self) -> Iterator[None]:
        log = logging.getLogger("abpkit")
        own_level = log.level
        least_heard = log.getEffectiveLevel()
        show = warnings.showwarning

        def keep_line(record: logging.LogRecord) -> bool:
            self.lines.append(record.getMessage())
            return record.levelno >= least_heard

        def keep_warning(message: Any, category: Any, *place: Any, **more: Any) -> None:
            if issubclass(category, AbpWarning):
                self.warnings.append(str(message))
            show(message, category, *place, **more)

        log.setLevel(min(least_heard, logging.INFO))
        log.addFilter(keep_line)
        warnings.showwarning = keep_warning
        try:
            yield
        finally:
            warnings.showwarning = show
            log.removeFilter(keep_line)
            log.setLevel(own_level)
