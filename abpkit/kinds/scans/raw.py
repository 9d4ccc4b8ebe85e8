"""Recognise an instrument's own file, and prepare it for its sensor."""

import logging
from pathlib import Path

import numpy as np

from abpkit.kinds.scans import ct, mri
from abpkit.kinds.scans.framing import Frame
from abpkit.media.base import Readings, Request
from abpkit.media.folders import holds
from abpkit.media.formats import READING_ERRORS, Contents, Formats
from abpkit.media.sources import Source, describe
from abpkit.runtime.errors import AbpError, blaming, quietly

SENSORS = {"mri": "fourier", "ct": "radon"}

log = logging.getLogger("abpkit")


def is_raw(source: Source | None, formats: Formats) -> bool:
    return isinstance(source, Path) and formats.claiming(source, "scans") is not None


def is_kspace(source: Source | None, formats: Formats) -> bool:
    """Whether it is a complex array, which nothing else is."""
    if isinstance(source, Path) and source.suffix.lower() == ".npy" and source.is_file():
        source = formats.read(source, "arrays", real=False).array
    return isinstance(source, np.ndarray) and source.dtype.kind == "c"


def sensor_for(source: Source, formats: Formats) -> str | None:
    if not is_raw(source, formats):
        return SENSORS["mri"] if is_kspace(source, formats) else None
    assert isinstance(source, Path)
    if source.is_dir():
        return SENSORS["ct"]
    with quietly():  # Reading proper says the same.
        return SENSORS[formats.read(source, "scans", real=False).facts["instrument"]]


def read_raw(source: Source, request: Request) -> Readings | None:
    """The readings in an instrument's file, or None if its sensor takes DATA as it is."""
    formats = request.formats
    wanted = request.preparation.get("instrument")
    is_folder = isinstance(source, Path) and source.is_dir()
    if is_raw(source, formats):
        assert isinstance(source, Path)
        contents = formats.read(source, "scans", real=False)
        log.info(f"{source} is {contents.facts['said']}.")
    elif is_folder and wanted == "ct" and not holds(source, "arrays", formats):  # type: ignore[arg-type]
        contents = formats.read(source, "scans", like=Path("folder.views"))  # type: ignore[arg-type]
    elif wanted == "mri" and not is_folder:
        array = request.open(source, "arrays", real=False)[0].array
        with blaming(describe(source)):
            contents = Contents(mri.as_slices(array), facts={"instrument": wanted})
        if array.ndim == 2:
            return _prepared(source, contents, request, has_slices=False)
    else:
        return None
    return _prepared(source, contents, request, has_slices=True)


def _prepared(source: Source, contents: Contents, request: Request, has_slices: bool) -> Readings:
    values = contents.values
    facts = contents.facts
    instrument = facts["instrument"]
    files = [source] if isinstance(source, Path) else []
    counts = [(len(values),) * has_slices]
    with blaming(describe(source)):
        Frame.of(facts)  # It may refuse.
        try:
            if instrument == "mri" and not request.preparation and values.shape[1] > 1:
                # The coils were given, and they are of the whole readout.
                return Readings(np.stack(list(values)), files, counts)
            if request.preparation.get("instrument") != instrument:
                raise AbpError(f"it is {instrument.upper()}. Give --obs {SENSORS[instrument]}.")
            if instrument == "ct":
                prepared = ct.prepare_views(values, contents.facts, request.preparation)
            elif values.shape[1] == 1:
                readings, unit = mri.one_coil(values, facts, request.schema)
                return Readings(readings, files, counts, facts={**facts, "unit": unit})
            else:
                prepared = mri.prepare_coils(values, contents.facts, request.schema)
        except READING_ERRORS as error:
            raise AbpError(f"some of it cannot be read ({error}). Copy it again.") from error
    return Readings(np.empty((len(values), 0)), files, counts, prepared, facts)
