"""Find what the installed plugins offer. The formats alone can be found without torch."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pluggy

from abpkit.media.formats import USUAL_SUFFIX, Format, Formats
from abpkit.media.markers import Missing
from abpkit.model import hooks
from abpkit.runtime.errors import AbpWarning

Search = Callable[..., metadata.EntryPoints]

_HOOKS = {
    "obs": "abp_observations",
    "prior": "abp_priors",
    "generator": "abp_generators",
    "sampler": "abp_samplers",
    "model": "abp_kinds",
    "format": "abp_formats",
}
# In some earlier release these were free, so a package that has one of them keeps it.
_ONCE_FREE = {
    "obs": ("fourier", "noisy", "poisson", "radon"),
    "prior": ("energy", "nonnegative", "recurrent", "sparse"),
    "generator": ("coarse", "piecewise", "shortcut", "warped"),
    "format": ("geotiff", "npz", "pages", "parquet", "statistics", "xlsx"),
}
_LAST_RESORTS = ("npz", "statistics")  # Packages read these extensions before we did, and still do.


@dataclass(frozen=True)
class Entry:
    """One name that a plugin offers."""

    kind: str
    name: str
    package: str
    factory: type[Any]

    @property
    def is_last_resort(self) -> bool:
        return self.package == "abpkit" and self.name in _LAST_RESORTS

    @property
    def summary(self) -> str:
        return inspect.cleandoc(self.factory.__doc__ or "").partition("\n")[0]


@functools.lru_cache(1)
def _entry_points(
    search: Search, state: tuple[str | int, ...]
) -> list[tuple[str, metadata.EntryPoint]]:
    """The entry points, with their packages. The slow search is repeated only if paths change."""
    points = search(group="abpkit")
    packages = {dist: dist.name for dist in {point.dist for point in points} if dist}
    pairs = [(packages[point.dist] if point.dist else "unknown", point) for point in points]
    # Our own come first, so that no other package changes what an old command means.
    return sorted(pairs, key=lambda pair: (pair[0] != "abpkit", pair[0]))


def _hooks_of(module: object) -> pluggy.HookRelay:
    """The hooks of one plugin alone, so that each offer has its package."""
    functions = tuple(getattr(module, hook, None) for hook in _HOOKS.values())
    return _registered(module, functions)


@functools.cache
def _registered(module: object, functions: tuple[object, ...]) -> pluggy.HookRelay:
    """Register a plugin. That is slow, so it is repeated only if its functions have changed."""
    manager = pluggy.PluginManager("abpkit")
    manager.add_hookspecs(hooks)
    manager.register(module)
    return manager.hook


class Offers:
    """The classes that are on offer for some kinds of part, each of which has its `bases`."""

    def __init__(self, bases: Mapping[str, tuple[type, ...]], search: Search) -> None:
        self.entries: dict[str, dict[str, Entry]] = {kind: {} for kind in bases}
        self._offers: dict[tuple[str, str, str], Entry] = {}
        only_formats = set(bases) == {"format"}
        changes = (folder.stat().st_mtime_ns for folder in map(Path, sys.path) if folder.is_dir())
        for package, point in _entry_points(search, (*sys.path, *changes)):
            if only_formats and package == "abpkit" and not point.name.endswith("-format"):
                continue
            try:
                self._collect(_hooks_of(point.load()), package, bases)
            except Exception as error:
                message = f"Plugin '{point.name}' of {package} is skipped: {error!r}"
                warnings.warn(message, AbpWarning, stacklevel=1)

    def _collect(
        self, plugin: pluggy.HookRelay, package: str, bases: Mapping[str, tuple[type, ...]]
    ) -> None:
        for kind, own in bases.items():
            for offer in getattr(plugin, _HOOKS[kind])():
                for name, factory in offer.items():
                    self._add(_checked(Entry(kind, name, package, factory), own))

    def _add(self, entry: Entry) -> None:
        self._offers[entry.kind, entry.name, entry.package] = entry
        owner = self.entries[entry.kind].setdefault(entry.name, entry)
        if owner is entry:
            return
        if owner.package == "abpkit" and entry.name in _ONCE_FREE.get(entry.kind, ()):
            self.entries[entry.kind][entry.name], owner, entry = entry, entry, owner
        message = f"'{entry.name}' of {entry.package} is skipped: {owner.package} has the name."
        warnings.warn(message, AbpWarning, stacklevel=1)

    def formats(self, missing: Missing | None = None) -> Formats:
        entries = sorted(self.entries["format"].values(), key=lambda entry: entry.is_last_resort)
        return Formats([entry.factory() for entry in entries], missing)


def _checked(entry: Entry, bases: tuple[type, ...]) -> Entry:
    factory: Any = entry.factory
    if entry.kind == "format" and getattr(factory, "holds", "arrays") not in (
        "arrays",
        *USUAL_SUFFIX,
    ):
        raise TypeError(f"{factory} holds no kind of data that abpkit knows")
    if not issubclass(factory, bases):
        raise TypeError(f"{_HOOKS[entry.kind]} returned {factory}, which has the wrong base")
    return entry


def installed_formats(missing: Missing | None = None) -> Formats:
    """The formats alone, which are quick to load."""
    return Offers({"format": (Format,)}, metadata.entry_points).formats(missing)
