"""Run the paper's experiments 5 to 7 beside simple methods, and write the tables of the docs.

It goes on from wherever it was stopped. To start afresh, delete the folder of --out.
"""

import argparse
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

import experiments
from common import markdown, write_section


@dataclass(frozen=True)
class Cell:
    table: str
    label: str
    experiment: Callable[..., dict]
    arguments: tuple
    minutes: float
    paper: float | None = None

    @property
    def name(self) -> str:
        return re.sub(r"\W+", "-", f"{self.table} {self.label}".lower())

    def measure(self, data: Path, out: Path) -> None:
        figures = self.experiment(data, out / self.name, self.minutes, *self.arguments)
        figures = {"Minutes × cores": f"{self.minutes} × {torch.get_num_threads()}"} | figures
        (out / f"{self.name}.json").write_text(json.dumps(figures))
        print(self.name, figures, flush=True)

    def column(self, out: Path) -> dict[str, str]:
        figures = json.loads((out / f"{self.name}.json").read_text())
        if self.paper:
            figures |= {"The paper, f(Z) alone": [self.paper]}
        return {name: _shown(value) for name, value in figures.items()}


def _shown(value: object) -> str:
    if not isinstance(value, list):
        return str(value)
    return " / ".join([f"{value[0]:.4f}".removeprefix("0"), *(f"{v:.2f}" for v in value[1:])])


OTHER_SETS = {
    "built_in": "1,000 built-in pictures",
    "materials": "320 tiles of materials",
    "grey_faces": "300 grey faces",
    "flat_drawings": "300 flat drawings",
}
CELLS = [
    Cell("occlusion", "P.5", experiments.occlusion, ("p0.5",), 3, 0.0571),
    Cell("occlusion", "P.7", experiments.occlusion, ("p0.7",), 3, 0.0662),
    Cell("occlusion", "P.9", experiments.occlusion, ("p0.9",), 10, 0.0771),
    Cell("occlusion", "M20", experiments.occlusion, ("m20",), 8, 0.0773),
    Cell("occlusion", "M30", experiments.occlusion, ("m30",), 8, 0.1035),
    Cell("projections", "d = 20", experiments.projections, (20,), 4, 0.0795),
    Cell("projections", "d = 60", experiments.projections, (60,), 8, 0.0617),
    Cell("projections", "d = 100", experiments.projections, (100,), 8, 0.0625),
    Cell("reconstruction", "d = 20", experiments.reconstruction, (20,), 10, 0.0810),
    Cell("reconstruction", "d = 60", experiments.reconstruction, (60,), 10, 0.0617),
    Cell("reconstruction", "d = 100", experiments.reconstruction, (100,), 10, 0.0549),
    Cell("reconstruction", "d = 200", experiments.reconstruction, (200,), 10, 0.0523),
    *(Cell("avatars", f"d = {d}", experiments.avatars, (d,), 1) for d in (20, 60, 100)),
    *(
        Cell("others", f"{title}, {label}", experiments.other_pictures, (name, mask), 1)
        for name, title in OTHER_SETS.items()
        for label, mask in (("P.9", "p0.9"), ("M20", "m20"))
    ),
]


def write_tables(out: Path, page: Path) -> None:
    """Write each table of which every cell is done."""
    for table in dict.fromkeys(cell.table for cell in CELLS):
        cells = [cell for cell in CELLS if cell.table == table]
        if not all((out / f"{cell.name}.json").exists() for cell in cells):
            continue
        columns = {cell.label: cell.column(out) for cell in cells}
        rows = [{"": label} | column for label, column in columns.items()]
        if table != "others":
            names = columns[cells[0].label]
            rows = [{"": name} | {key: c[name] for key, c in columns.items()} for name in names]
        write_section(page, table, markdown(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder that holds celeba/ and textures/")
    parser.add_argument("--out", type=Path, default=Path("runs/reproduce"))
    parser.add_argument("--page", type=Path, default=Path(__file__).parents[1] / "docs/results.md")
    parser.add_argument("--only", default="", help="a pattern for the names of cells to run")
    given = parser.parse_args()
    for cell in CELLS:
        if re.search(given.only, cell.name) and not (given.out / f"{cell.name}.json").exists():
            cell.measure(given.data, given.out)
    write_tables(given.out, given.page)
