"""The check of a file format."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from abpkit.media.formats import Contents, Format
from abpkit.model.registry import Registry
from abpkit.runtime.arrays import Array
from abpkit.runtime.errors import AbpError, unknown_name
from abpkit.testing.complaints import require


def check_format(spec: str | Format, values: Array | None = None) -> None:
    """Check that a format reads what it wrote, writes it back, and refuses a damaged file.

    values: an array that it can hold, if not random bytes or floats of the usual layout.

    Examples:
        >>> check_format("npy")
    """
    entries = Registry().entries["format"]
    if isinstance(spec, str) and spec not in entries:
        raise unknown_name("format", spec, entries, "Installed")
    codec: Format = entries[spec].factory() if isinstance(spec, str) else spec
    dotted = [suffix for suffix in codec.suffixes if suffix[:1] == "." and suffix == suffix.lower()]
    require(dotted and len(dotted) == len(codec.suffixes), 'suffixes must be like (".abc",)')
    values = _usual_values(codec.holds) if values is None else values
    is_grid = codec.holds == "grids"

    def stored(array: Array, like: Contents) -> Contents:
        if not is_grid:
            return replace(like, values=array, missing=None)
        import xarray

        return replace(like, values=xarray.Dataset({"maps": (("time", "y", "x"), array)}))

    def array_of(contents: Contents) -> Array:
        return np.stack(list(contents.values["maps"].values if is_grid else contents.values))

    facts = {"rate": 8000, "fps": 10.0, "columns": None, "exact": True}
    with tempfile.TemporaryDirectory() as folder:
        first, second = (Path(folder, name + dotted[0]) for name in ("first", "second"))
        codec.write(stored(values, Contents(None, facts=facts)), first)
        require(first.exists(), "write must make the very file that it is given")
        contents = codec.read(first)
        read = array_of(contents)
        require(read.shape == values.shape, "read changes the shape")
        require(np.allclose(read, values, 1e-6, equal_nan=True), "read changes the values")
        if codec.writes_back:
            codec.write(stored(read[::-1].copy(), contents), second)
            back = array_of(codec.read(second))
            require(np.array_equal(back, read[::-1], True), "writing back changes the values")
        damaged = Path(folder, "damaged" + dotted[0])
        damaged.write_bytes(b"\x00\x01\xff" * 9)
        try:
            array_of(codec.read(damaged))
        except (AbpError, OSError, ValueError, KeyError, EOFError):
            return
    raise AssertionError("read accepts a damaged file")


def _usual_values(kind: str) -> Array:
    rng = np.random.default_rng(0)
    if kind in ("pictures", "videos"):
        return 85 * rng.integers(4, size=(3, 8, 10, 3)[kind == "pictures" :], dtype=np.uint8)
    return (
        rng.integers(-64, 64, {"sounds": (1000, 2), "grids": (3, 4, 5)}.get(kind, (6, 5))).astype(
            np.float32
        )
        / 64
    )
