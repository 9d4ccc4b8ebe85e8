"""Find the data files in a folder, and give each a name of its own."""

import os
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from abpkit.media.formats import USUAL_SUFFIX, Formats
from abpkit.media.selection import chosen_files
from abpkit.runtime.errors import AbpError

# A folder that holds one of these is our own output, not data.
_OUTPUT_MARKS = {"model.safetensors", "latents.safetensors", "metrics.jsonl"}
_CLUTTER = {"__MACOSX", "@eaDir"}

_USUAL = {
    "scans": ".cfl, .h5 or .mat",
    "pictures": "PNG or JPEG",
    "sounds": "WAV or FLAC",
    "videos": "MP4",
    "tables": "CSV",
    "grids": "NetCDF",
    "arrays": ".npy",
}


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Sorts 2 before 10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(text) if odd % 2 else text.lower() for odd, text in enumerate(pieces)], str(path)


def _own_outputs(names: Collection[str]) -> set[str]:
    """What to pass over in DATA itself, if it is also an --out."""
    if "metrics.jsonl" in names:
        return {"preview.png", "recovered"}
    with_samples = "latents.safetensors" in names and "spread" in names
    return {"preview.png", "spread", "samples"} if with_samples else set()


def walk(folder: Path, without: Collection[Path] = ()) -> list[Path]:
    """Its files at any depth, in their names' order, less hidden ones and our own results."""
    if chosen := chosen_files(folder):
        return sorted(chosen, key=_natural)
    found: list[Path] = []
    skipped = {path.resolve() for path in without} - {folder.resolve()}
    for parent, folders, files in os.walk(folder, followlinks=True):
        here = Path(parent).resolve()
        if here in skipped or (_OUTPUT_MARKS.intersection(files) and Path(parent) != folder):
            folders.clear()
            continue
        skipped.add(here)  # A link may lead back to it.
        unwanted = _own_outputs([*folders, *files]) | _CLUTTER
        unwanted |= {path.name for path in without if path.resolve().parent == here}
        folders[:], files[:] = (
            sorted(name for name in names if name not in unwanted and not name.startswith("."))
            for names in (folders, files)
        )
        found += [Path(parent, name) for name in files]
    return sorted(found, key=_natural)


def holds(path: Path, kind: str, formats: Formats) -> bool:
    """Whether this is a folder with files of that kind."""
    return any(formats.claiming(file, kind, by_content=False) for file in walk(path))


def find_files(
    path: Path, kind: str, formats: Formats, without: Collection[Path] = ()
) -> list[Path]:
    """The file itself, or the files of one kind at any depth of a folder."""
    if not path.exists():
        raise AbpError(f"{path}: there is no such file or folder. Check the path.")
    files = walk(path, without) if path.is_dir() else [path]
    if found := [file for file in files if formats.claiming(file, kind)]:
        return found
    for other, model in formats.models.items():
        if any(formats.claiming(file, other, by_content=False) for file in files):
            raise AbpError(
                f"{path}: this model reads {kind}, not {other}. For those, use --model {model}."
            )
    if path.is_dir():
        raise AbpError(f"{path}: this folder has no {kind}. Give one with {_USUAL[kind]} files.")
    return files


def contents_of(path: Path, formats: Formats) -> str:
    """What a file holds, or most of a folder's files."""
    if not path.exists():
        raise AbpError(f"{path}: there is no such file or folder. Check the path.")
    if formats.claiming(path, "scans"):
        return "scans"
    files = walk(path) if path.is_dir() and not formats.claiming(path, "grids") else [path]
    for by_content in (False, True):
        counts = {
            k: sum(bool(formats.claiming(x, k, by_content)) for x in files) for k in USUAL_SUFFIX
        }
        if any(counts.values()):
            return max(counts, key=lambda kind: counts[kind])
    if path.is_dir():
        raise AbpError(f"{path}: this folder has no files of a known format. See abp plugins.")
    return "tables"


def find_file(path: Path, kind: str, formats: Formats) -> Path:
    """The file itself, or the only one of its kind in a folder."""
    first, *others = find_files(path, kind, formats)
    if others:
        raise AbpError(f"{path}: it has several {kind}, and a model learns one. Name a file.")
    return first


def name_files(files: list[Path], root: Path) -> list[str]:
    """Each file's path below `root`, less its extension unless another differs only in that."""
    base = root if root.is_dir() else root.parent
    places = [file.relative_to(base) for file in files]
    stems = [place.with_suffix("").as_posix() for place in places]
    uses = Counter(stem.lower() for stem in stems)
    return [
        stem if uses[stem.lower()] == 1 else place.as_posix()
        for stem, place in zip(stems, places, strict=True)
    ]
