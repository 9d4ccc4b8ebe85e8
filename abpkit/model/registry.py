"""Find the installed plugins, and turn `name:arguments` specs into their objects."""

import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from typing import cast

import pluggy

from abpkit.model import hooks
from abpkit.model.component import Component
from abpkit.model.observation import GaussianLikelihood, Likelihood, Observation, Sensor
from abpkit.model.prior import Prior
from abpkit.runtime.errors import AbpError, AbpWarning, unknown_name

_KINDS = {
    "obs": ("abp_observations", (Sensor, Likelihood)),
    "prior": ("abp_priors", (Prior,)),
}
_SPEC = re.compile(r"(?P<name>[A-Za-z][\w-]*)(?::(?P<arguments>.+))?", re.DOTALL)


@dataclass(frozen=True)
class Entry:
    """One name that a plugin offers."""

    kind: str
    name: str
    package: str
    factory: type[Component]

    @property
    def summary(self) -> str:
        return inspect.cleandoc(self.factory.__doc__ or "").partition("\n")[0]


@contextmanager
def blaming(option: str, spec: str) -> Iterator[None]:
    """Put the option in front of a plugin's complaint."""
    try:
        yield
    except AbpError as error:
        raise AbpError(f"--{option} {spec}: {error}") from error


class Registry:
    """The observation models and priors that are installed now."""

    def __init__(self) -> None:
        self.entries: dict[str, dict[str, Entry]] = {kind: {} for kind in _KINDS}
        manager = pluggy.PluginManager("abpkit")
        manager.add_hookspecs(hooks)
        points = [
            (point.dist.name if point.dist else "unknown", point)
            for point in metadata.entry_points(group="abpkit")
        ]
        # Our own come first, so that no other package changes what an old command means.
        for package, point in sorted(points, key=lambda pair: (pair[0] != "abpkit", pair[0])):
            try:
                module = point.load()
                manager.register(module, f"{package}/{point.name}")
                self._collect(manager, module, package)
            except Exception as error:
                message = f"Plugin '{point.name}' of {package} is skipped: {error!r}"
                warnings.warn(message, AbpWarning, stacklevel=1)

    def _collect(self, manager: pluggy.PluginManager, module: object, package: str) -> None:
        others = manager.get_plugins() - {module}
        for kind, (hook, bases) in _KINDS.items():
            for offer in manager.subset_hook_caller(hook, others)():
                for name, factory in offer.items():
                    if not issubclass(factory, bases):
                        raise TypeError(f"{hook} returned {factory}, which has the wrong base")
                    entry = Entry(kind, name, package, factory)
                    owner = self.entries[kind].setdefault(name, entry)
                    if owner is not entry:
                        message = f"'{name}' of {package} is skipped: {owner.package} has the name."
                        warnings.warn(message, AbpWarning, stacklevel=1)

    def _parse(self, kind: str, spec: str) -> list[tuple[Entry, str]]:
        parts: list[str] = []
        for piece in spec.split("+"):
            # A plus inside arguments, as in a path, joins nothing.
            if parts and ":" in parts[-1] and piece.partition(":")[0] not in self.entries[kind]:
                parts[-1] += "+" + piece
            else:
                parts.append(piece)
        parsed = []
        for part in parts:
            if not (match := _SPEC.fullmatch(part)):
                raise AbpError(f"--{kind}: '{spec}' is malformed. Write NAME or NAME:ARGUMENTS.")
            if match["name"] not in self.entries[kind]:
                raise unknown_name(f"--{kind}", match["name"], self.entries[kind], "Installed")
            parsed.append((self.entries[kind][match["name"]], match["arguments"] or ""))
        return parsed

    def _build(self, kind: str, spec: str) -> list[Component]:
        parsed = self._parse(kind, spec)
        with blaming(kind, spec):
            try:
                return [entry.factory(arguments) for entry, arguments in parsed]
            except (ValueError, RuntimeError) as error:  # As from int(), or from a path's ~name.
                raise AbpError(
                    f"its arguments cannot be read ({error}). See abp plugins."
                ) from error

    def observation(self, spec: str) -> Observation:
        """The observation model for a spec: a sensor, a likelihood, or both joined by a plus."""
        parts = self._build("obs", spec)
        sensors = [part for part in parts if isinstance(part, Sensor)]
        likelihoods = [part for part in parts if isinstance(part, Likelihood)]
        if len(sensors) > 1 or len(likelihoods) > 1:
            role = "what is measured" if len(sensors) > 1 else "what the noise is"
            raise AbpError(f"--obs {spec}: two of its parts say {role}. Keep one of them.")
        sensor = sensors[0] if sensors else Sensor()
        likelihood = likelihoods[0] if likelihoods else GaussianLikelihood()
        if likelihood.logits and not sensor.direct:
            raise AbpError(
                f"--obs {spec}: indirect measurements are not discrete values. Keep one part."
            )
        return Observation(sensor, likelihood, spec)

    def prior(self, spec: str) -> Prior:
        """The prior for a spec."""
        prior, *others = self._build("prior", spec)
        if others:
            raise AbpError(f"--prior {spec}: priors cannot be joined. Keep one of them.")
        return cast(Prior, prior)

    def packages(self, obs: str, prior: str) -> dict[str, dict[str, str]]:
        """For each kind, which package supplies each name that these specs use."""
        return {
            kind: {entry.name: entry.package for entry, _ in self._parse(kind, spec)}
            for kind, spec in (("obs", obs), ("prior", prior))
        }

    def require(self, packages: dict[str, dict[str, str]]) -> None:
        """Check that what `packages` once returned is still installed."""
        for kind, names in packages.items():
            for name, package in names.items():
                if name not in self.entries[kind]:
                    raise AbpError(
                        f"it needs the plugin '{name}', which is not installed. "
                        f"Install the package {package}."
                    )
