"""NetCDF 3 and 4."""

import shutil
from pathlib import Path
from typing import Any

from abpkit.plugin import AbpError, Contents, Format, hookimpl
from abpkit_plugins.formats._netcdf3 import needed_length


class NetCdf(Format):
    """NetCDF 3 and 4. A result is a copy of the file, in which only the filled variables change."""

    holds = "grids"
    suffixes = (".nc", ".nc4", ".cdf", ".netcdf")

    def read(self, path: Path) -> Contents:
        import xarray

        try:
            if path.stat().st_size < (needed := needed_length(path)):
                raise AbpError(
                    f"{path}: it is cut short, at {path.stat().st_size:,} of {needed:,} bytes. "
                    "Copy it again."
                )
            # Absolute, so that no name is taken for a URL. Values are read when they are used.
            with xarray.open_dataset(
                path.absolute(), engine="netcdf4", decode_cf=False, cache=False
            ) as dataset:
                return Contents(dataset, facts={"unwritten": _unwritten(dataset)}, encoding=path)
        except (OSError, ValueError, EOFError, LookupError, RuntimeError) as error:
            raise AbpError(f"{path}: it is damaged, or not NetCDF. Copy it again.") from error

    def write(self, contents: Contents, path: Path) -> None:
        import dask.array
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
                sources = [dask.array.asarray(dataset[name].data) for name in names]
                targets = [_variable(file, name, dataset[name]) for name in names]
                # One block at a time: HDF5 is not safe in threads, and memory stays small.
                dask.array.store(sources, targets, lock=False, scheduler="synchronous")
                file.setncatts(
                    {key: dataset.attrs[key] for key in {"history"} & dataset.attrs.keys()}
                )
        except RuntimeError as error:  # As the library words a full disk.
            raise OSError(str(error)) from error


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
    if name not in file.variables:
        gap = float("nan") if variable.dtype.kind == "f" else None
        storage = {key: x for key, x in variable.encoding.items() if key != "chunks"}
        file.createVariable(name, variable.dtype, variable.dims, fill_value=gap, **storage)
    stored = file[name]
    fresh = variable.attrs.keys() - (set(stored.ncattrs()) - {"ancillary_variables"})
    stored.setncatts({key: value for key, value in variable.attrs.items() if key in fresh})
    stored.set_auto_maskandscale(False)
    return stored


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"netcdf": NetCdf}
