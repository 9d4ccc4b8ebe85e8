"""ISMRMRD: a header in XML, and a table with a row for each line of k-space."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, Contents
from abpkit_plugins.formats._ismrmrd_header import Encoding, read_encodings
from abpkit_plugins.formats._slices import Slices, check_slices
from abpkit_plugins.formats.bart import VOLUME_VALUES, slices_of_volume

MOST_LINES = 2**20
COUNTERS = ("set", "repetition", "phase", "contrast", "slice")  # Each makes another picture.
# Every flag of the format is in one of these four, by its name after "ACQ_".
HONOURED = ("IS_REVERSE", "IS_PARALLEL_CALIBRATION", "IS_PARALLEL_CALIBRATION_AND_IMAGING")
NO_PART_OF_A_PICTURE = {
    "IS_NOISE_MEASUREMENT": "noise",
    "IS_NAVIGATION_DATA": "navigation",
    "IS_PHASECORR_DATA": "phase correction",
    "IS_DUMMYSCAN_DATA": "dummy scans",
    "IS_HPFEEDBACK_DATA": "feedback",
    "IS_RTFEEDBACK_DATA": "real-time feedback",
    "IS_SURFACECOILCORRECTIONSCAN_DATA": "surface coil correction",
    "IS_PHASE_STABILIZATION_REFERENCE": "the reference for phase stabilisation",
    "IS_PHASE_STABILIZATION": "phase stabilisation",
}
REFUSED = tuple(f"COMPRESSION{number}" for number in range(1, 5))
WITHOUT_EFFECT = ("FIRST_IN_", "LAST_IN_", "USER")  # The counters say the same, or it is private.
SAME_SCAN = ("embedded", "interleaved")  # Under these modes, calibration lines are the picture's.

log = logging.getLogger("abpkit")


def _has(heads: Any, name: str) -> Any:
    import ismrmrd

    return (heads["flags"] & np.uint64(1 << (getattr(ismrmrd, f"ACQ_{name}") - 1))) != 0


@dataclass(frozen=True)
class Lines:
    """Some `rows` of the table, with their `heads`, which belong to one encoding."""

    table: Any
    rows: Any
    heads: Any
    encoding: Encoding

    def _places(self, step: int, axis: str) -> tuple[Any, int]:
        """Each line's place along an axis, with the centre in the middle, and its length."""
        steps = self.heads["idx"][f"kspace_encode_step_{step}"].astype(int)
        length = max(self.encoding.side("encodedSpace", axis), int(steps.max()) + 1)
        limit = f"encodingLimits kspace_encoding_step_{step} center"
        centre = int(self.encoding.number(limit, length // 2))
        return steps + np.clip(length // 2 - centre, -steps.min(), length - 1 - steps.max()), length

    @cached_property
    def _lines(self) -> tuple[Any, int]:
        return self._places(1, "y")

    @cached_property
    def _partitions(self) -> tuple[Any, int]:
        return self._places(2, "z")

    @cached_property
    def shape(self) -> tuple[int, int, int, int]:
        """[coils, depth, height, width]."""
        heads = self.heads
        kept = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
        width = max(self.encoding.side("encodedSpace", "x"), int(kept.max()))
        return int(heads["active_channels"].max()), self._partitions[1], self._lines[1], width

    def volume(self, chosen: Any) -> Any:
        """The k-space of some of the lines. Those that were measured twice are averaged."""
        n_coils, _, _, width = self.shape
        kspace = np.zeros(self.shape, np.complex64)
        counts = np.zeros(self.shape[1:], np.float32)
        own = np.flatnonzero(chosen)
        for number, numbers in zip(own, self.table.fields("data")[self.rows[own]], strict=True):
            head = self.heads[number]
            before, after = int(head["discard_pre"]), int(head["discard_post"])
            samples = numbers.view(np.complex64).reshape(n_coils, -1)
            samples = samples[:, before : samples.shape[1] - after]
            samples = samples[:, ::-1] if _has(head, "IS_REVERSE") else samples
            # A partial echo lacks its start.
            centre = int(head["center_sample"]) - before
            first = np.clip(width // 2 - centre, 0, width - samples.shape[1])
            along = slice(first, first + samples.shape[1])
            place = self._partitions[0][number], self._lines[0][number], along
            kspace[:, *place] += samples
            counts[place] += 1
        return kspace / counts.clip(1)


def _centred(kspace: Any, shape: tuple[int, ...]) -> Any:
    """K-space in a grid of another shape, with its centre in the middle of that."""
    for axis, (side, wanted) in enumerate(zip(kspace.shape, shape, strict=True)):
        places = np.arange(wanted) - wanted // 2 + side // 2
        is_inside = (places >= 0) & (places < side)
        along = (-1, *[1] * (len(shape) - 1 - axis))
        kspace = kspace.take(places, axis, mode="clip") * is_inside.reshape(along)
    return kspace


def _sorted_lines(group: Any, path: Path) -> tuple[Lines, Lines | None]:
    """The lines of the pictures, and any that were measured apart to calibrate the coils."""
    encodings = read_encodings(group["xml"], path)
    table = group["data"]
    if len(table) > MOST_LINES:
        raise AbpError(f"{path}: it has over {MOST_LINES:,} lines of k-space. Split it.")
    heads = table.fields("head")[:]
    if refused := [name for name in REFUSED if _has(heads, name).any()]:
        raise AbpError(f"{path}: its lines have the flag {refused[0]}. Decompress them.")
    is_used = np.ones(len(heads), bool)
    for name, purpose in NO_PART_OF_A_PICTURE.items():
        if count := int((is_used & _has(heads, name)).sum()):
            log.info(f"{path}: {count:,} of its lines are for {purpose}, and are left out.")
        is_used &= ~_has(heads, name)
    is_apart = _has(heads, HONOURED[1]) & ~_has(heads, HONOURED[2])
    if encodings[0].get("parallelImaging calibrationMode") in SAME_SCAN:
        is_apart &= heads["encoding_space_ref"] != 0

    def lines(chosen: Any) -> Lines:
        numbers = np.unique(heads["encoding_space_ref"][chosen])
        if len(numbers) > 1 or numbers[0] >= len(encodings):
            raise AbpError(f"{path}: its lines are of the encodings {numbers}. Split it by those.")
        if len(np.unique(heads["active_channels"][is_used])) > 1:
            raise AbpError(f"{path}: its lines differ in their active_channels. Split it by those.")
        encodings[numbers[0]].check()
        return Lines(table, np.flatnonzero(chosen), heads[chosen], encodings[numbers[0]])

    if not (is_used & ~is_apart).any():
        raise AbpError(f"{path}: it has no lines of an image. Give the scan's own file.")
    is_reference = is_used & is_apart
    reference = lines(is_reference) if is_reference.any() else None
    return lines(is_used & ~is_apart), reference


def _check_reference(reference: Lines, imaging: Lines, path: Path) -> None:
    check_slices(path, [1, *reference.shape])
    for axis in "xyz" if imaging.shape[1] > 1 else "xy":
        own, wanted = (x.encoding.field_of_view("encodedSpace", axis) for x in (reference, imaging))
        if not np.isclose(own, wanted, rtol=0.01):
            raise AbpError(
                f"{path}: its calibration has another fieldOfView_mm than its pictures. "
                "Give --obs fourier:coils=S.npy."
            )


def read_ismrmrd(group: Any, path: Path) -> Contents:
    imaging, reference = _sorted_lines(group, path)
    counters = np.stack([imaging.heads["idx"][name] for name in COUNTERS], 1)
    pictures, owners = np.unique(counters, axis=0, return_inverse=True)
    n_coils, depth, height, width = imaging.shape
    check_slices(path, [len(pictures) * depth, n_coils, height, width])
    if depth > 1 and len(pictures) * n_coils * depth * height * width > VOLUME_VALUES:
        raise AbpError(f"{path}: its volume has over {VOLUME_VALUES:,} values. Split it.")

    def of_a_picture(index: int) -> Any:
        return imaging.volume(owners.ravel() == index)

    def of_its_reference(index: int) -> Any:
        assert reference is not None
        of_its_slice = reference.heads["idx"]["slice"] == pictures[index, -1]
        return _centred(reference.volume(of_its_slice), imaging.shape)

    def slices(volume: Any) -> Any:
        if depth == 1:
            return Slices((len(pictures), n_coils, height, width), lambda n: volume(n)[:, 0])
        margin = round(width * max(1 - imaging.encoding.share("x"), 0) / 2)
        each = (slices_of_volume(np.moveaxis(volume(n), -1, 1)) for n in range(len(pictures)))
        return np.concatenate([own[margin : width - margin] for own in each])

    facts: dict[str, Any] = {"instrument": "mri", "said": "ISMRMRD's k-space"}
    facts |= imaging.encoding.frame("yx" if depth == 1 else "zy")
    if reference:
        _check_reference(reference, imaging, path)
        facts["calibration"] = slices(of_its_reference)
    return Contents(slices(of_a_picture), facts=facts)
