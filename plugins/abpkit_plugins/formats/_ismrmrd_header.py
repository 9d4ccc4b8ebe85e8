"""The header of ISMRMRD, which fastMRI has too, as the format's own package reads it."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree

from abpkit.plugin import AbpError

LONGEST_HEADER = 2**22
NAMESPACE = "{http://www.ismrm.org/ISMRMRD}"


def _even_if_incomplete(kind: Any, given: dict[str, Any]) -> Any:
    """Many converters leave out elements that the schema requires, and that no picture needs."""
    required = (
        x.name for x in dataclasses.fields(kind) if x.default is x.default_factory and x.init
    )
    return kind(**dict.fromkeys(required) | given)


def read_encodings(stored: Any, path: Path) -> list["Encoding"]:
    import ismrmrd.xsd
    from xsdata.formats.dataclass.parsers import XmlParser
    from xsdata.formats.dataclass.parsers.config import ParserConfig

    text = np.ravel(stored[()])[0] if stored.size == 1 else b""
    config = ParserConfig(fail_on_unknown_properties=False, class_factory=_even_if_incomplete)
    try:
        # This parser follows no entity, and the package's then gets plain elements alone.
        safe = etree.XMLParser(resolve_entities=False, no_network=True)
        root = etree.fromstring(bytes(text)[:LONGEST_HEADER], safe)
        etree.strip_elements(root, etree.Entity)
        for element in root.iter(etree.Element):
            element.tag = NAMESPACE + etree.QName(element).localname
        with warnings.catch_warnings(action="ignore"):
            header = XmlParser(config=config).from_bytes(
                etree.tostring(root), ismrmrd.xsd.ismrmrdHeader
            )
    except (etree.LxmlError, TypeError, ValueError) as error:
        raise AbpError(f"{path}: its header is damaged. Copy it again.") from error
    return [Encoding(own, path) for own in header.encoding or [None]]


@dataclasses.dataclass(frozen=True)
class Encoding:
    """One of a header's. An axis is "x" for the readout, or "y" or "z"."""

    stated: Any
    path: Path

    def get(self, names: str) -> Any:
        """An element by its names from the top, or None if it is absent."""
        found = self.stated
        for name in names.split():
            found = getattr(found, name, None)
        return getattr(found, "value", found)

    def number(self, names: str, usual: float) -> float:
        found = self.get(names)
        if isinstance(found, str) and found:
            raise AbpError(f"{self.path}: its header has '{found}' for {names}. Mend that.")
        return usual if found in (None, "") else float(found)

    def check(self) -> None:
        if (trajectory := self.get("trajectory") or "cartesian") != "cartesian":
            raise AbpError(
                f"{self.path}: its trajectory is {trajectory}, and only Cartesian k-space is read. "
                "Regrid it."
            )
        if self.number("parallelImaging multiband multiband_factor", 1) > 1:
            raise AbpError(f"{self.path}: it is multiband, which is not read. Part its slices.")

    def side(self, space: str, axis: str) -> int:
        """0 if it is not stated, for which the schema has 1."""
        side = int(self.number(f"{space} matrixSize {axis}", 0))
        return side if side > 1 else 0

    def field_of_view(self, space: str, axis: str) -> float:
        return self.number(f"{space} fieldOfView_mm {axis}", 0)

    def share(self, axis: str) -> float:
        """How much of the encoded field of view is wanted. The rest is oversampling."""
        spaces = "reconSpace", "encodedSpace"
        wanted, encoded = (self.field_of_view(space, axis) for space in spaces)
        if not (wanted and encoded) and axis == "x":
            wanted, encoded = (self.side(space, axis) for space in spaces)
        return wanted / encoded if wanted > 0 < encoded else 1.0

    def frame(self, axes: str) -> dict[str, Any]:
        """The facts that give pictures along two axes the header's reconstructed space.

        The readout is whole, so its oversampling goes at once. Any other goes at the end.
        """
        kept = [min(self.share(axis), 1.0) if axis == "x" else 1.0 for axis in axes]
        shown = [self.share(axis) / own for axis, own in zip(axes, kept, strict=True)]
        size = [self.side("reconSpace", axis) for axis in axes]
        return {"kept": kept, "shown": shown, "size": size}
