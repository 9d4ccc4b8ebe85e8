"""What the formats for tables of words and numbers share."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from abpkit.plugin import AbpError, Contents, Format

log = logging.getLogger("abpkit")


class FrameFormat(Format):
    """A subclass gives `read_frame` and `write_frame`. Models of numbers see just those columns."""

    holds = "tables"

    def read(self, path: Path) -> Contents:
        whole = self.read_frame(path)
        frame = whole.values
        pairs = zip(frame.dtypes, frame.notna().any(), strict=True)
        numeric = np.array([kind.kind in "iuf" and known for kind, known in pairs], bool)
        if not numeric.any():
            raise AbpError(f"{path}: it has no column of numbers. Use --model table.")
        if texts := [
            str(name) for name in frame.columns[~numeric] if whole.facts["columns"] and name
        ]:
            log.info(f"{path}: kept as text, and not filled: {', '.join(texts)}.")
        names = list(map(str, frame.columns[numeric])) if whole.facts["columns"] else None
        numbers = frame.loc[:, numeric].to_numpy(float, na_value=np.nan)
        return Contents(
            numbers, facts={"columns": names}, encoding=(whole, np.flatnonzero(numeric))
        )

    def write(self, contents: Contents, path: Path) -> None:
        import pandas

        if not contents.encoding:
            frame = pandas.DataFrame(contents.values, columns=contents.facts.get("columns"))
            return self.write_frame(replace(contents, values=frame), path)
        whole, places = contents.encoding
        frame = whole.values.copy()
        changed = np.zeros(whole.values.shape, bool)
        for place, new in zip(places, contents.values.T, strict=True):
            old = frame.iloc[:, place].to_numpy(float, na_value=np.nan)
            changed[:, place] = (new != old) & ~np.isnan(new)
            for rows in whole.facts.get("unread", {}).get(place, {}).values():
                changed[rows, place] = False
            frame.isetitem(int(place), new)
        self.write_frame(replace(whole, values=frame, missing=changed), path)
