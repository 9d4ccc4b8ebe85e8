"""A folder of TIFF views from a tomograph, with its flat and dark fields."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from abpkit.plugin import AbpError, Contents, Format, check_size, hookimpl
from abpkit_plugins.formats._slices import RawFormat, Slices, check_slices

_FLAT = re.compile(r"flat|white|bright|(?<![a-z])(ff|ob|refs?|open_?beam|i0|io)(?![a-z])")
_DARK = re.compile(r"dark|(?<![a-z])(df|dc|di)(?![a-z])")
_VIEW = re.compile(r"proj|tomo|radio|(?<![a-z])views?(?![a-z])")
_ANGLES = re.compile(r".*(angle|theta).*\.(txt|csv|npy)")


def _in_order(path: Path) -> list[object]:
    return [(int(x), "") if x.isdecimal() else (-1, x) for x in re.split(r"(\d+)", str(path))]


def _sorted_files(folder: Path) -> dict[str, list[Path]]:
    """The TIFFs in it and in its own folders, as "view", "flat" and "dark"."""
    found: dict[str, list[Path]] = {"view": [], "flat": [], "dark": []}
    for file in sorted([*folder.glob("*"), *folder.glob("*/*")], key=_in_order):
        name = str(file.relative_to(folder)).lower()
        if file.suffix.lower() in (".tif", ".tiff") and not file.name.startswith("."):
            role = "dark" if _DARK.search(name) else "flat" if _FLAT.search(name) else "view"
            found[role].append(file)
    return found


def _frames(file: Path, shape: tuple[int, ...] | None) -> Any:
    """[frames, rows, columns]. shape: that which a frame must have."""
    try:
        with tifffile.TiffFile(file) as opened:
            own = opened.pages.first.shape
            check_size(file, pixels=opened.series[0].size)
            if len(own) != 2 or own != (shape or own):
                raise AbpError(f"{file}: it is not a grey picture like the first view. Move it.")
            return opened.asarray().reshape(-1, *own)
    except (ValueError, IndexError, RuntimeError) as error:
        raise AbpError(f"{file}: it is damaged or cut short. Copy it again.") from error


def _angles(folder: Path, n_views: int) -> Any:
    for file in sorted(folder.iterdir()):
        if _ANGLES.fullmatch(file.name.lower()) and file.stat().st_size < 2**22:
            is_array = file.suffix.lower() == ".npy"
            angles = np.ravel(np.load(file) if is_array else np.genfromtxt(file, delimiter=","))
            if (count := np.isfinite(angles).sum()) != n_views:
                raise AbpError(f"{file}: it has {count} angles for {n_views} views. Give one each.")
            return angles[np.isfinite(angles)]
    return None


def _numbers(files: list[Path]) -> Any:
    """The place of each view among all that were taken, by the one number that tells them apart."""
    spelled = [re.findall(r"[0-9]{1,9}", file.stem) for file in files]
    varying = [own for own in zip(*spelled, strict=False) if len(set(own)) > 1]
    if len(varying) != 1 or not (steps := np.diff(np.array(varying[0], int))).min() > 0:
        return np.arange(len(files))
    return np.append(0, steps.cumsum()) / np.median(steps)


class Views(RawFormat):
    """A folder with a TIFF for each view of a CT scan, and others named flat and dark."""

    suffixes = (".views",)

    def recognises(self, path: Path) -> bool:
        if not path.is_dir():
            return False
        files = _sorted_files(path)
        views = files["view"]
        is_named = bool(views) and all(
            _VIEW.search(str(x.relative_to(path)).lower()) for x in views
        )
        return len(views) > 2 and bool(files["flat"] or (files["dark"] and is_named))

    def read(self, path: Path) -> Contents:
        if not path.is_dir():
            raise AbpError(f"{path}: it is not a scan. Give the folder that holds the views.")
        files = _sorted_files(path)
        if not files["view"] or not files["flat"]:
            raise AbpError(
                f"{path}: it has no {'flat field' if files['view'] else 'TIFF views'}. "
                "Give a TIFF for each view, and some of the open beam that are named flat."
            )
        first = _frames(files["view"][0], None)
        shape = first.shape[1:]
        n_views = len(files["view"]) * len(first)
        check_slices(path, [shape[0], n_views, shape[1]])
        facts: dict[str, Any] = {"instrument": "ct", "said": "a folder of views"}
        for role in ("flat", "dark"):
            if files[role]:
                means = (_frames(file, shape).mean(0, np.float32) for file in files[role])
                facts[role] = sum(means) / len(files[role])
        if (angles := _angles(path, n_views)) is not None:
            facts["angles"] = angles
        if len(first) == 1:
            facts["numbers"] = _numbers(files["view"])
        # Each slice has a row in every file, so they are sorted once, on disk.
        cache = tempfile.TemporaryFile()  # noqa: SIM115
        row_bytes = 4 * shape[1]
        views = (view for file in files["view"] for view in _frames(file, shape))
        for index, view in zip(range(n_views), views, strict=True):
            for row, values in enumerate(view.astype(np.float32)):
                cache.seek((row * n_views + index) * row_bytes)
                cache.write(values.data)

        def sinogram(row: int) -> Any:
            cache.seek(row * n_views * row_bytes)
            return np.frombuffer(cache.read(n_views * row_bytes), np.float32).reshape(n_views, -1)

        return Contents(Slices((shape[0], n_views, shape[1]), sinogram), facts=facts)


@hookimpl
def abp_formats() -> dict[str, type[Format]]:
    return {"views": Views}
