"""HDF5 as instruments write it: fastMRI, ISMRMRD, and tomography's Data Exchange."""

from pathlib import Path
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, Contents, Format, hookimpl
from abpkit_plugins.formats._slices import RawFormat, Slices, check_slices

ROWS_AT_ONCE = 2**24  # In values. A file of views holds each slice in many places.
AXES = ["theta", "y", "x"]
HDF4 = b"\x0e\x03\x13\x01"


def own_member(group: Any, name: str) -> Any:
    """A member that lies in this very file. A link could name any other, so none is followed."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return None
    member = group[name]
    is_elsewhere = isinstance(member, h5py.Dataset) and (member.is_virtual or member.external)
    return None if is_elsewhere else member


def _ismrmrd_group(file: Any) -> Any:
    import h5py

    groups = (x for name in file if isinstance(x := own_member(file, name), h5py.Group))
    return next(
        (x for x in groups if None not in (own_member(x, "xml"), own_member(x, "data"))), None
    )


def as_complex(numbers: Any) -> Any:
    """MATLAB stores the two parts as fields."""
    if numbers.dtype.names:
        real, imaginary = numbers.dtype.names[:2]
        return numbers[real] + 1j * numbers[imaginary]
    return numbers


def _read_fastmri(file: Any, path: Path) -> Contents:
    from abpkit_plugins.formats._ismrmrd_header import read_encodings

    stored = own_member(file, "kspace")
    if stored.ndim not in (3, 4):
        raise AbpError(
            f"{path}: its kspace is {stored.shape}. Give [slices, coils, rows, columns]."
        )
    check_slices(path, stored.shape)
    shape = (len(stored), stored.shape[1] if stored.ndim == 4 else 1, *stored.shape[-2:])
    header = own_member(file, "ismrmrd_header")
    slices = Slices(shape, lambda index: as_complex(stored[index]).reshape(shape[1:]))
    facts = {"instrument": "mri", "said": "fastMRI's k-space"}
    if header is not None:
        encoding = read_encodings(header, path)[0]
        encoding.check()
        facts |= encoding.frame("xy")
    return Contents(slices, facts=facts)


def _text(stored: Any, name: str) -> str:
    found = np.ravel(stored.attrs.get(name, ""))[0]
    return (found.decode(errors="replace") if isinstance(found, bytes) else str(found)).lower()


def _order_of(stored: Any, path: Path) -> list[int]:
    """Where the views, the rows and the columns lie among its axes."""
    stated = _text(stored, "axes")
    names = [name.strip().partition("_")[0] for name in stated.split(":")] if stated else AXES
    if sorted(names) != sorted(AXES):
        raise AbpError(f"{path}: its axes are '{stated}'. Give theta, y and x, in any order.")
    return [names.index(name) for name in AXES]


def _mean_frame(stored: Any, order: list[int], size: tuple[int, int], path: Path) -> Any:
    """Of a flat or a dark field. If it names no axes, they are the usual ones or the views'."""
    mean = np.asarray(stored, np.float32) if stored.shape == size else None
    for own in [_order_of(stored, path)] if "axes" in stored.attrs else [[0, 1, 2], order]:
        if mean is None and stored.ndim == 3 and tuple(stored.shape[x] for x in own[1:]) == size:
            count = stored.shape[own[0]]
            frames = (stored[(slice(None),) * own[0] + (n,)].astype("f4") for n in range(count))
            mean = sum(frames) / count
            mean = np.transpose(mean) if own[1] > own[2] else mean
    if mean is None:
        raise AbpError(f"{path}: its {stored.name} is not the size of its views. Mend that.")
    return mean


def _angles_of(theta: Any, path: Path) -> dict[str, Any]:
    """As "degrees" if their unit is stated, and else as "angles"."""
    angles = np.ravel(theta[()])
    unit = _text(theta, "units")
    if unit and not unit.startswith(("deg", "rad", "°")):
        raise AbpError(f"{path}: its theta is in '{unit}'. Give degrees or radians.")
    return {"degrees" if unit else "angles": np.rad2deg(angles) if unit[:3] == "rad" else angles}


def _read_exchange(group: Any, path: Path) -> Contents:
    views, flats, darks, theta = (
        own_member(group, name) for name in ("data", "data_white", "data_dark", "theta")
    )
    if views is None or views.ndim != 3:
        raise AbpError(f"{path}: it has no exchange/data of [views, rows, columns]. Give that.")
    if flats is None or not flats.size:
        raise AbpError(
            f"{path}: it has no flat field (exchange/data_white), so the beam's own strength is "
            "not known. Add one."
        )
    order = _order_of(views, path)
    n_views, n_rows, n_columns = (views.shape[axis] for axis in order)
    check_slices(path, [n_rows, n_views, n_columns])
    facts: dict[str, Any] = {"instrument": "ct", "said": "Data Exchange"}
    for name, stored in (("flat", flats), ("dark", darks)):
        if stored is not None and stored.size:
            facts[name] = _mean_frame(stored, order, (n_rows, n_columns), path)
    if theta is not None and theta.size:
        check_slices(path, [1, theta.size])
        facts |= _angles_of(theta, path)
    count = max(1, ROWS_AT_ONCE // (n_views * n_columns))
    held: dict[int, Any] = {}

    def sinogram(row: int) -> Any:
        first = row // count * count
        if first not in held:
            held.clear()
            rows = (slice(None),) * order[1] + (slice(first, first + count),)
            held[first] = views[rows].transpose(order)
        return held[first][:, row - first]

    return Contents(Slices((n_rows, n_views, n_columns), sinogram), facts=facts)


class Hdf5(RawFormat):
    """Raw scans in HDF5: fastMRI's and ISMRMRD's k-space, and Data Exchange's views."""

    suffixes = (".h5", ".hdf5", ".hdf", ".mrd")

    def accepts(self, path: Path) -> bool:
        """NetCDF 4 is HDF5 too. A damaged file is taken, so as to be called that."""
        import h5py

        try:
            with h5py.File(path, "r") as file:
                return "kspace" in file or "exchange" in file or _ismrmrd_group(file) is not None
        except OSError:
            return True

    def read(self, path: Path) -> Contents:
        import h5py

        from abpkit_plugins.formats._ismrmrd import read_ismrmrd

        with path.open("rb") as opened:
            if opened.read(len(HDF4)) == HDF4:
                raise AbpError(
                    f"{path}: it is HDF4, which is not read. "
                    "Convert it to NetCDF or GeoTIFF, as with gdal_translate."
                )
        try:
            file = h5py.File(path, "r")  # It stays open for as long as its slices are held.
        except OSError as error:
            raise AbpError(f"{path}: it is damaged or cut short. Copy it again.") from error
        if isinstance(own_member(file, "kspace"), h5py.Dataset):
            return _read_fastmri(file, path)
        if isinstance(group := own_member(file, "exchange"), h5py.Group):
            return _read_exchange(group, path)
        if (group := _ismrmrd_group(file)) is not None:
            return read_ismrmrd(group, path)
        raise AbpError(
            f"{path}: it holds no kspace, exchange or ISMRMRD data of its own. Give that."
        )


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"hdf5": Hdf5}
