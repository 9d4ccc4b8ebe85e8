"""ISMRMRD: a header in XML, and a table with a row for each line of k-space."""

from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree

from abpkit.plugin import AbpError, Contents
from abpkit_plugins.formats._slices import Slices, check_slices
from abpkit_plugins.formats.bart import VOLUME_VALUES, slices_of_volume

MOST_LINES = 2**20
LONGEST_HEADER = 2**22
_COUNTERS = ("set", "repetition", "phase", "contrast", "slice")  # Each makes another picture.


class Header:
    """That of the first encoding."""

    def __init__(self, stored: Any, path: Path) -> None:
        text = np.ravel(stored[()])[0] if stored.size == 1 else b""
        parser = etree.XMLParser(resolve_entities=False, no_network=True)
        try:
            self.root = etree.fromstring(bytes(text)[:LONGEST_HEADER], parser)
        except (etree.LxmlError, TypeError) as error:
            raise AbpError(f"{path}: its header is damaged. Copy it again.") from error
        if (trajectory := self.text("trajectory") or "cartesian") != "cartesian":
            raise AbpError(
                f"{path}: its trajectory is {trajectory}, and only Cartesian k-space is read. "
                "Regrid it."
            )

    def text(self, names: str) -> str | None:
        found = self.root.findtext("/".join(f"{{*}}{x}" for x in ("encoding", *names.split())))
        return found.strip() if found else None

    def number(self, names: str, usual: int) -> int:
        return int(self.text(names) or usual)

    @property
    def readout_share(self) -> float:
        """How much of the readout's field of view is wanted. The rest is oversampling."""
        encoded = self.number("encodedSpace matrixSize x", 1)
        return min(self.number("reconSpace matrixSize x", encoded) / max(encoded, 1), 1.0)


def _has(heads: Any, *flags: int) -> Any:
    return (heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags))) != 0


def read_ismrmrd(group: Any, path: Path) -> Contents:
    import ismrmrd

    header = Header(group["xml"], path)
    table = group["data"]
    if len(table) > MOST_LINES:
        raise AbpError(f"{path}: it has over {MOST_LINES:,} lines of k-space. Split it.")
    heads = table.fields("head")[:]
    is_other = _has(
        heads,
        ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
        ismrmrd.ACQ_IS_NAVIGATION_DATA,
        ismrmrd.ACQ_IS_PHASECORR_DATA,
        ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
        ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
        ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
        ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
    )
    rows = np.flatnonzero(~is_other & (heads["encoding_space_ref"] == 0))
    if not len(rows):
        raise AbpError(f"{path}: it has no lines of an image. Give the scan's own file.")
    heads = heads[rows]
    is_reversed = _has(heads, ismrmrd.ACQ_IS_REVERSE)
    counters = np.stack([heads["idx"][name] for name in _COUNTERS], 1)
    owners = np.unique(counters, axis=0, return_inverse=True)[1].ravel()
    n_coils = int(heads["active_channels"].max())
    width = max(
        header.number("encodedSpace matrixSize x", 1), int(heads["number_of_samples"].max())
    )
    lines, height = _places(heads, header, step=1, axis="y")
    partitions, depth = _places(heads, header, step=2, axis="z")
    n_pictures = int(owners.max()) + 1
    check_slices(path, [n_pictures * depth, n_coils, height, width])

    def volume(index: int) -> np.ndarray:
        """[coils, depth, height, width]. Lines that were measured twice are averaged."""
        kspace = np.zeros((n_coils, depth, height, width), np.complex64)
        counts = np.zeros((depth, height, 1), np.float32)
        own = np.flatnonzero(owners == index)
        for number, numbers in zip(own, table.fields("data")[rows[own]], strict=True):
            samples = numbers.view(np.complex64).reshape(n_coils, -1)
            samples = samples[:, ::-1] if is_reversed[number] else samples
            # A partial echo lacks its start.
            first = np.clip(
                width // 2 - int(heads["center_sample"][number]), 0, width - samples.shape[1]
            )
            kspace[:, partitions[number], lines[number], first : first + samples.shape[1]] += (
                samples
            )
            counts[partitions[number], lines[number]] += 1
        return kspace / counts.clip(1)

    facts: dict[str, Any] = {"instrument": "mri", "said": "ISMRMRD's k-space"}
    if depth == 1:
        slices = Slices((n_pictures, n_coils, height, width), lambda index: volume(index)[:, 0])
        return Contents(slices, facts=facts | {"kept": [1.0, header.readout_share]})
    if n_pictures * n_coils * depth * height * width > VOLUME_VALUES:
        raise AbpError(f"{path}: its volume has over {VOLUME_VALUES:,} values. Split it.")
    volumes = [slices_of_volume(np.moveaxis(volume(n), -1, 1)) for n in range(n_pictures)]
    margin = round(width * (1 - header.readout_share) / 2)
    return Contents(np.concatenate([x[margin : width - margin] for x in volumes]), facts=facts)


def _places(heads: Any, header: Header, step: int, axis: str) -> tuple[Any, int]:
    """Each line's place along an encoded axis, with the centre in the middle, and its length."""
    steps = heads["idx"][f"kspace_encode_step_{step}"].astype(int)
    length = max(header.number(f"encodedSpace matrixSize {axis}", 1), int(steps.max()) + 1)
    centre = header.number(f"encodingLimits kspace_encoding_step_{step} center", length // 2)
    shift = np.clip(length // 2 - centre, -steps.min(), length - 1 - steps.max())
    return steps + shift, length
