"""NetCDF 3 and 4."""

import importlib
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from abpkit.plugin import AbpError, Contents, Format, hookimpl
from abpkit_plugins.formats._netcdf3 import needed_length

_HDF5 = (".h5", ".hdf5", ".hdf")  # NetCDF 4 is HDF5, and is sometimes named so.


class NetCdf(Format):
    """NetCDF 3 and 4. A result is a copy of the file, in which only the filled variables change."""

    holds = "grids"
    suffixes = (".nc", ".nc4", ".cdf", ".netcdf", *_HDF5)

    def accepts(self, path: Path) -> bool:
        if path.suffix.lower() not in _HDF5:
            return True
        import h5py

        try:
            with h5py.File(path, "r") as file:
                return "_NCProperties" in file.attrs
        except OSError:
            return False

    def read(self, path: Path) -> Contents:
        for package in (
            "netCDF4",
            "dask",
        ):  # Else a host would find it missing only after training.
            importlib.import_module(package)
        try:
            if path.stat().st_size < (needed := needed_length(path)):
                raise AbpError(
                    f"{path}: it is cut short, at {path.stat().st_size:,} of {needed:,} bytes. "
                    "Copy it again."
                )
            dataset, release = _flattened(path)
            facts = {"unwritten": _unwritten(dataset), "release": release}
            return Contents(dataset, facts=facts, encoding=path)
        except (OSError, ValueError, EOFError, LookupError, RuntimeError) as error:
            raise AbpError(f"{path}: it is damaged, or not NetCDF. Copy it again.") from error

    def write(self, contents: Contents, path: Path) -> None:
        import dask
        import netCDF4

        dataset = contents.values
        try:
            if contents.encoding is None:
                with dask.config.set(scheduler="synchronous"):
                    dataset.to_netcdf(path, engine="netcdf4")
                return
            shutil.copyfile(contents.encoding, path)
            with netCDF4.Dataset(path, "r+") as file:
                names = contents.facts.get("changed", dataset.data_vars)
                targets = [_variable(file, name, dataset.variables[name]) for name in names]
                _store([dataset.variables[name].data for name in names], targets)
                file.setncatts(
                    {key: dataset.attrs[key] for key in {"history"} & dataset.attrs.keys()}
                )
        except RuntimeError as error:  # As the library words a full disk.
            raise OSError(str(error)) from error


def _flattened(path: Path) -> tuple[Any, Callable[[], None]]:
    """One data set, with the variables of any groups as GROUP/NAME.

    Its values are read when they are used, and the function then closes the file again.
    """
    import netCDF4
    import xarray

    # Absolute, so that no name is taken for a URL.
    opener: Any = netCDF4.Dataset
    manager = xarray.backends.CachingFileManager(opener, str(path.absolute()), mode="r")
    store = xarray.backends.NetCDF4DataStore(manager, mode="r")
    try:
        dataset = _as_stored(store)
        for group in _groups(store.ds):
            own = xarray.backends.NetCDF4DataStore(manager, group.path, "r")
            dataset = _joined(dataset, _as_stored(own), group.path[1:])
    finally:
        store.close()
    return dataset, store.close


def _as_stored(store: Any) -> Any:
    import xarray

    variables, attributes = store.load()
    return xarray.Dataset(variables, attrs=attributes)


def _groups(parent: Any) -> list[Any]:
    return [one for group in parent.groups.values() for one in (group, *_groups(group))]


def _joined(dataset: Any, group: Any, prefix: str) -> Any:
    """An axis keeps its own name, unless another of that name differs."""

    def clashes(axis: str) -> bool:
        if dataset.sizes.get(axis, group.sizes[axis]) != group.sizes[axis]:
            return True
        both = axis in dataset.variables and axis in group.variables
        return both and not dataset.variables[axis].equals(group.variables[axis])

    renamed = [*group.data_vars, *filter(clashes, group.dims)]
    group = group.rename({name: f"{prefix}/{name}" for name in renamed})
    return dataset.assign(group.variables).assign_attrs(group.attrs | dataset.attrs)


def _store(sources: list[Any], targets: list[Any]) -> None:
    if all(isinstance(source, np.ndarray) for source in sources):
        for source, target in zip(sources, targets, strict=True):
            target[...] = source
        return
    import dask.array

    # One block at a time: HDF5 is not safe in threads, and memory stays small.
    lazy = [dask.array.asarray(source) for source in sources]
    dask.array.store(lazy, targets, lock=False, scheduler="synchronous")


def _unwritten(dataset: Any) -> dict[str, Any]:
    """The library's own fill value, where a variable names none. Bytes have none to spare."""
    from netCDF4 import default_fillvals

    return {
        name: default_fillvals[variable.dtype.str[1:]]
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "iuf"
        and variable.dtype.itemsize > 1
        and "_FillValue" not in variable.attrs
    }


def _variable(file: Any, name: str, variable: Any) -> Any:
    path, _, name = name.rpartition("/")
    file = file[path] if path else file
    if name not in file.variables:
        axes = [axis.rpartition("/")[2] for axis in variable.dims]
        gap = float("nan") if variable.dtype.kind == "f" else None
        storage = {key: x for key, x in variable.encoding.items() if key != "chunks"}
        file.createVariable(name, variable.dtype, axes, fill_value=gap, **storage)
    stored = file[name]
    fresh = variable.attrs.keys() - (set(stored.ncattrs()) - {"ancillary_variables"})
    stored.setncatts({key: value for key, value in variable.attrs.items() if key in fresh})
    stored.set_auto_maskandscale(False)
    return stored


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"netcdf": NetCdf}
