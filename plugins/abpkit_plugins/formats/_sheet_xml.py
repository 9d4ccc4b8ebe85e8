"""Change some cells of a workbook's sheet, and copy every other part as it is."""

import datetime
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

Place = tuple[int, int]  # A cell's row and column, each from 1.

_SAFELY = {"resolve_entities": False, "no_network": True}


def _parsed(archive: zipfile.ZipFile, name: str) -> Any:
    from lxml import etree

    with archive.open(name) as part:
        return etree.parse(part, etree.XMLParser(**_SAFELY)).getroot()


def _targets(archive: zipfile.ZipFile, part: PurePosixPath) -> list[tuple[Any, str]]:
    """The links from a part, each with the name of the part that it leads to."""
    links = _parsed(archive, str(part.parent / "_rels" / f"{part.name}.rels"))
    return [(link, str(part.parent / link.get("Target")).lstrip("/")) for link in links]


def sheet_part(archive: zipfile.ZipFile, title: str) -> str:
    links = _targets(archive, PurePosixPath())
    book = next(name for link, name in links if link.get("Type").endswith("/officeDocument"))
    sheet = next(x for x in _parsed(archive, book).iter("{*}sheet") if x.get("name") == title)
    key = next(value for name, value in sheet.items() if name.endswith("}id"))
    return next(
        name for link, name in _targets(archive, PurePosixPath(book)) if link.get("Id") == key
    )


def merged_ranges(path: Path, title: str) -> list[tuple[int, int, int, int]]:
    """Each as its first column, first row, last column and last row."""
    from lxml import etree
    from openpyxl.utils import range_boundaries

    ranges = []
    with zipfile.ZipFile(path) as archive, archive.open(sheet_part(archive, title)) as part:
        for _, element in etree.iterparse(part, tag=("{*}row", "{*}mergeCell"), **_SAFELY):
            if reference := element.get("ref"):
                ranges.append(range_boundaries(reference))
            element.clear()
    return [bounds for bounds in ranges if all(bounds)]


def _numbered(parent: Any, tag: str) -> Iterator[tuple[int, Any]]:
    """Rows or cells, which may leave their place to be counted."""
    from openpyxl.utils import coordinate_to_tuple

    number = 0
    for child in parent.iterchildren("{*}" + tag):
        place = child.get("r")
        number = (
            number + 1
            if place is None
            else int(place)
            if tag == "row"
            else coordinate_to_tuple(place)[1]
        )
        yield number, child


class Sheet:
    """epoch: the day that its dates count from."""

    def __init__(self, path: Path, title: str, epoch: datetime.datetime) -> None:
        self.path = path
        self.epoch = epoch
        with zipfile.ZipFile(path) as archive:
            self.part = sheet_part(archive, title)
            self.root = _parsed(archive, self.part)
        self.prefix = self.root.tag.removesuffix("worksheet")
        self.rows = dict(_numbered(self.root.find("{*}sheetData"), "row"))

    @property
    def has_formulas(self) -> bool:
        return next(self.root.iter("{*}f"), None) is not None

    def forget_its_size(self) -> None:
        """Drop the range that the sheet claims, as new columns lie outside it."""
        for claim in self.root.findall("{*}dimension"):
            self.root.remove(claim)

    def styles(self, rows: list[int], columns: set[int]) -> dict[int, str]:
        """For each column, that of its first cell that holds a number or a date."""
        found: dict[int, str] = {}
        for row in rows:
            for column, cell in _numbered(self.rows[row], "c"):
                if cell.get("t", "n") in "nd" and cell.find("{*}v") is not None:
                    found.setdefault(column, cell.get("s", "0"))
            if columns <= found.keys():
                break
        return found

    def put(self, place: Place, value: Any, usual_styles: Mapping[int, str]) -> bool:
        """Returns whether it did. A formula is never replaced."""
        from lxml import etree
        from openpyxl.utils.datetime import to_excel

        cell = self._cell(place)
        if cell.find("{*}f") is not None:
            return False
        del cell[:]
        etree.strip_attributes(cell, "t", "vm", "cm")
        if isinstance(value, str):  # As text in the cell itself, which is never run as a formula.
            cell.set("t", "inlineStr")
            text = etree.SubElement(etree.SubElement(cell, self.prefix + "is"), self.prefix + "t")
            text.set("{http://www.w3.org/XML/1998/namespace}space", "preserve")
            text.text = value
            return True
        if isinstance(value, bool):
            cell.set("t", "b")
        elif cell.get("s", "0") == "0" and place[1] in usual_styles:
            cell.set("s", usual_styles[place[1]])
        number = value if isinstance(value, int | float) else to_excel(value, self.epoch)
        etree.SubElement(cell, self.prefix + "v").text = repr(float(number)).removesuffix(".0")
        return True

    def _cell(self, place: Place) -> Any:
        """It is made if the sheet lacks it."""
        from openpyxl.utils import get_column_letter

        row = self.rows[place[0]]
        cells = dict(_numbered(row, "c"))
        if place[1] not in cells:
            row.attrib.pop("spans", None)
            index = sum(column < place[1] for column in cells)
            cells[place[1]] = row.makeelement(self.prefix + "c")
            row.insert(index, cells[place[1]])
            for column, cell in cells.items():
                if cell.get("r") is None:
                    cell.set("r", f"{get_column_letter(column)}{place[0]}")
        return cells[place[1]]

    def save(self, path: Path) -> None:
        from lxml import etree

        with zipfile.ZipFile(self.path) as old, zipfile.ZipFile(path, "w") as new:
            for entry in old.infolist():
                copy = zipfile.ZipInfo(entry.filename, entry.date_time)
                copy.compress_type = zipfile.ZIP_DEFLATED
                if entry.filename == self.part:
                    options = {"encoding": "UTF-8", "xml_declaration": True, "standalone": True}
                    new.writestr(copy, etree.tostring(self.root, **options))
                    continue
                with old.open(entry) as source, new.open(copy, "w") as target:
                    shutil.copyfileobj(source, target)
