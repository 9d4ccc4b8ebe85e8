"""Find the data files in a folder, and give each a name of its own."""

import os
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from abpkit.errors import AbpError

# A folder that holds one of these is our own output, not data.
_OUTPUT_MARKS = {"model.safetensors", "latents.safetensors", "metrics.jsonl"}

SUFFIXES = {
    "pictures": {".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".bmp", ".webp", ".gif"}
    | {".pgm", ".ppm", ".pbm"},
    "sounds": {".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au"},
    "videos": {".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".ogv"},
    "tables": {".csv", ".tsv"},
}
_MODELS = {"pictures": "object", "sounds": "sound", "videos": "dynamic", "tables": "vector"}


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Sorts 2 before 10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(text) if odd % 2 else text.lower() for odd, text in enumerate(pieces)], str(path)


def _walk(folder: Path) -> list[Path]:
    found: list[Path] = []
    for parent, folders, files in os.walk(folder):
        if _OUTPUT_MARKS.intersection(files) and Path(parent) != folder:
            folders.clear()
            continue
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        found += [Path(parent, name) for name in files if not name.startswith(".")]
    return sorted(found, key=_natural)


def _of_kind(files: list[Path], suffixes: Collection[str]) -> list[Path]:
    return [file for file in files if file.suffix.lower() in suffixes]


def holds(path: Path, kind: str) -> bool:
    """Whether this is a folder with files of that kind."""
    return bool(_of_kind(_walk(path), SUFFIXES[kind]))


def find_files(path: Path, kind: str) -> list[Path]:
    """The file itself, or the files of one kind at any depth of a folder."""
    if not path.exists():
        raise AbpError(f"{path}: there is no such file or folder. Check the path.")
    files = _walk(path) if path.is_dir() else [path]
    if found := _of_kind(files, SUFFIXES[kind]):
        return found
    for other, suffixes in SUFFIXES.items():
        if _of_kind(files, suffixes):
            raise AbpError(
                f"{path}: this model reads {kind}, not {other}. "
                f"For those, use --model {_MODELS[other]}."
            )
    if path.is_dir():
        wanted = ", ".join(sorted(SUFFIXES[kind]))
        raise AbpError(f"{path}: this folder has no {kind}. Give one with files such as {wanted}.")
    return files


def find_file(path: Path, kind: str) -> Path:
    """The file itself, or the only one of its kind in a folder."""
    first, *others = find_files(path, kind)
    if others:
        raise AbpError(f"{path}: it has several {kind}, and a model learns one. Name a file.")
    return first


def name_files(files: list[Path], root: Path) -> list[str]:
    """Each file's path below `root`, less its extension unless another differs only in that."""
    places = [file.relative_to(root if root.is_dir() else root.parent) for file in files]
    stems = [place.with_suffix("").as_posix() for place in places]
    uses = Counter(stem.lower() for stem in stems)
    return [
        stem if uses[stem.lower()] == 1 else place.as_posix()
        for stem, place in zip(stems, places, strict=True)
    ]
