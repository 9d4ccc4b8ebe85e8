"""Zarr stores, as xarray lays them out."""

import importlib
import shutil
import warnings
from pathlib import Path

from abpkit.plugin import AbpError, Contents, Format, hookimpl

_MARKS = ("zarr.json", ".zgroup")  # Of formats 3 and 2.


class Zarr(Format):
    """A Zarr folder, of format 2 or 3. A result is a copy with the filled variables replaced."""

    holds = "grids"
    suffixes = (".zarr",)

    def recognises(self, path: Path) -> bool:
        return any((path / mark).is_file() for mark in _MARKS)

    def read(self, path: Path) -> Contents:
        import xarray

        for package in ("zarr", "dask"):  # Else a host would find it missing only after training.
            importlib.import_module(package)
        if not self.recognises(path):
            raise AbpError(f"{path}: it is not a Zarr group. Write it with xarray's to_zarr.")
        dataset = xarray.open_zarr(
            path.absolute(), decode_cf=False, chunks=None, consolidated=False
        )
        # Zero is Zarr's default, under which it also leaves out chunks of real zeros.
        fills = {name: x.encoding.get("fill_value") for name, x in dataset.data_vars.items()}
        unwritten = {name: fill for name, fill in fills.items() if fill}
        for name, variable in dataset.data_vars.items():
            # In format 2, xarray gives Zarr's own fill value as the variable's _FillValue.
            if (path / str(name) / ".zarray").is_file() and variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]
        return Contents(dataset, facts={"unwritten": unwritten}, encoding=path)

    def write(self, contents: Contents, path: Path) -> None:
        import dask

        # One block at a time, so that two may share a chunk. It warns of its own metadata.
        dataset = contents.values
        with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
            if contents.encoding is None:
                dataset.to_zarr(path, safe_chunks=False)
                return
            names = contents.facts.get("changed", list(dataset.data_vars))
            shutil.copytree(contents.encoding, path, copy_function=shutil.copyfile)
            for name in names:
                shutil.rmtree(path / name, ignore_errors=True)
            changed = dataset[names]
            changed.drop_vars(list(changed.coords)).to_zarr(path, mode="a", safe_chunks=False)


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"zarr": Zarr}
