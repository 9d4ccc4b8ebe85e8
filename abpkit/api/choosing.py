"""Pick the kind of data and its settings, where the caller names none."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from abpkit.api.inputs import Inputs
from abpkit.api.parts import AnySampler, Parts
from abpkit.kinds import all_kinds
from abpkit.media.folders import contents_of, holds
from abpkit.media.formats import USUAL_SUFFIX, Formats
from abpkit.media.sources import Source, is_frame, is_xarray
from abpkit.methods.defaults import TEMPERED, Defaults, settings_from
from abpkit.methods.kind import Clues, Kind
from abpkit.methods.settings import Settings, misplaced
from abpkit.model.mixture import MixtureGenerator
from abpkit.model.registry import Registry, label
from abpkit.runtime.errors import AbpWarning, flag, unknown_name
from abpkit.runtime.typed_json import field_names

SMALLEST_PICTURE = 32  # A noisy array of two axes is a table if it has fewer columns.
TOLERATED = ("detail", "flags")  # A kind that lacks one of these options warns of it, and goes on.


def formats_for(given: Mapping[str, Any] = MappingProxyType({})) -> Formats:
    """The installed formats under some settings. They can tell the model that suits a file."""
    formats = Registry().formats(given.get("missing")).corrected(given)
    formats.models = {kind.holds: kind.name for kind in all_kinds() if kind.holds}
    return formats


def choose_model(
    inputs: Inputs, parts: Parts, given: dict[str, Any], pictures_first: bool
) -> dict[str, Any]:
    """The setting "model", with any others that its choice implies.

    pictures_first: take DATA for pictures wherever it could be, as `train` does.
    """
    if parts.model is not None:
        return {"model": label(parts.model)}
    if "model" not in given and (claimant := _plugin_kind_for(inputs.source)):
        return {"model": claimant}
    observation = Registry().observation(parts.obs or "full")
    is_readings = bool(inputs.shape) or observation.sensor.reads_measurements
    formats = formats_for(given)
    clues = Clues(inputs.source, formats, observation, "", is_readings, not pictures_first)
    model = given.get("model")
    if model is None:
        clues = replace(clues, holds=_contents(clues, inputs.shape, pictures_first))
        model = next(kind.name for kind in all_kinds() if kind.recognises(clues))
    options = given | {name: part for name, part in vars(parts).items() if part is not None}
    for kind in all_kinds():
        if better := kind.rerouted(model, clues, options):
            return better
    return {"model": model}


def _plugin_kind_for(source: Source | None) -> str | None:
    """The plugin's kind that claims a file's extension. No built-in format may have that too."""
    if not isinstance(source, Path):
        return None
    entries = Registry().entries
    suffix = source.suffix.lower()
    ours = (entry for entry in entries["format"].values() if entry.package == "abpkit")
    if any(suffix in entry.factory.suffixes and not entry.is_last_resort for entry in ours):
        return None
    return next((x.name for x in entries["model"].values() if suffix in x.factory.suffixes), None)


def _contents(clues: Clues, shape: tuple[int, ...] | None, pictures_first: bool) -> str:
    """What DATA holds, in the words of `Format.holds`."""
    source = clues.source
    formats = clues.formats
    is_noisy = clues.observation.scans
    if source is None or clues.is_readings or clues.observation.sensor.scans:
        return "tables" if len(shape or ()) == 1 else "pictures"
    if is_frame(source):
        return "tables"
    if isinstance(source, Path) and not formats.holds_an_array(source):
        if not source.exists() or (is_noisy and holds(source, "arrays", formats)):
            return "pictures"
        is_pictures = pictures_first and _could_be_pictures(source, formats)
        return "pictures" if is_pictures else contents_of(source, formats)
    if is_xarray(source) and (hasattr(source, "data_vars") or not pictures_first):
        return "tables" if getattr(source, "ndim", 3) <= 2 else "grids"
    array = formats.read(source, "arrays", real=False).array if isinstance(source, Path) else source
    if array.dtype.kind == "c":
        return "scans"
    sides = array.shape
    if len(sides) != 2:
        return "sounds" if len(sides) == 1 else "pictures"
    is_picture = min(sides) >= SMALLEST_PICTURE if is_noisy else pictures_first
    return "pictures" if is_picture else "tables"


def _could_be_pictures(path: Path, formats: Formats) -> bool:
    """Whether DATA could be pictures, or is nothing known. Their reader then says what is wrong."""
    if formats.claiming(path, "scans") or (path.is_dir() and formats.claiming(path, "grids")):
        return False
    if path.is_dir():
        found = [contents for contents in USUAL_SUFFIX if holds(path, contents, formats)]
    else:
        found = [contents for contents in USUAL_SUFFIX if formats.claiming(path, contents)]
    return "pictures" in found or not found


def choose_settings(
    kind: Kind, given: dict[str, Any], parts: Parts, wants_network: bool = False
) -> Settings:
    """The kind's defaults, overridden by the options and the parts that were given."""
    preset = given.get("preset", "fast")
    if preset not in kind.defaults:
        raise unknown_name("--preset", preset, kind.defaults)
    defaults = kind.defaults[preset] | (kind.network_defaults if wants_network else {})
    if parts.sampler is not None:
        defaults = defaults | _suiting_the_sampler(parts.sampler, defaults)
    defaults = defaults | {"model": kind.name, "preset": preset}
    return settings_from(kind.options, defaults, given | parts.labels)


def _suiting_the_sampler(sampler: AnySampler, defaults: Defaults) -> Defaults:
    """A kind's temperature suits only plain Langevin steps. Any other sampler is to be exact."""
    largest_step = Registry().sampler(sampler).largest_step
    temperature = defaults.get("temperature", 1.0) if sampler in TEMPERED else 1.0
    return {"step_size": min(defaults["step_size"], largest_step), "temperature": temperature}


def heeded(kind: Kind, given: dict[str, Any], parts: Parts) -> tuple[dict[str, Any], Parts]:
    """The options and parts that a kind has a use for. Any other gets a warning, or is refused."""
    known = {*field_names(Settings), *field_names(kind.options)}
    ignored = {*kind.fixed, *(set(TOLERATED) - known)}
    warn_of_unused(ignored, given.keys() | parts.labels.keys(), f"--model {kind.name}")
    if unknown := given.keys() - known - ignored:
        raise misplaced(min(unknown), kind.name)
    kept = {name: value for name, value in given.items() if name not in ignored}
    return kept, replace(parts, **dict.fromkeys(parts.labels.keys() & ignored))


def asks_for_a_network(given: dict[str, Any], parts: Parts) -> bool:
    """Whether a network is named, or a prior is, which only a network's Z can have."""
    generator = given.get("generator") if parts.generator is None else parts.generator
    if generator is None:
        return parts.prior not in (None, "gaussian")
    return not isinstance(Registry().generator(generator), MixtureGenerator)


def warn_of_unused(names: Iterable[str], given: Collection[str], model: str) -> None:
    for name in sorted(set(names).intersection(given)):
        message = f"{flag(name)}: {model} has no use for it, so it changes nothing."
        warnings.warn(message, AbpWarning, stacklevel=1)
