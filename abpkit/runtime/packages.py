"""The libraries that only some files need. A host may lack them, and still run all else."""

from collections.abc import Iterator
from contextlib import contextmanager

from abpkit.runtime.errors import AbpError

OPTIONAL = (
    "av",
    "cftime",
    "dask",
    "imagecodecs",
    "ismrmrd",
    "netCDF4",
    "openpyxl",
    "pyreadstat",
    "rasterio",
    "soundfile",
    "soxr",
    "tomli_w",
    "zarr",
)


@contextmanager
def needing_packages(what: object = "DATA") -> Iterator[None]:
    """Turn the failure to import one of them into a complaint that says how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in OPTIONAL:
            raise
        raise AbpError(
            f"{what}: it needs the package {package}, which is not installed. "
            f"Run: pip install {package}"
        ) from error
