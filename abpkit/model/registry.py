"""Find the installed plugins, and turn `name:arguments` specs and objects into parts."""

import re
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any

from torch import Tensor

from abpkit.core.samplers import Sampler
from abpkit.media.formats import Format
from abpkit.model.data_kind import DataKind
from abpkit.model.functions import FunctionSensor
from abpkit.model.generator import Generator
from abpkit.model.likelihood import DefaultLikelihood, Likelihood
from abpkit.model.modules import ModuleGenerator
from abpkit.model.observation import Observation
from abpkit.model.offers import Entry, Offers
from abpkit.model.prior import Prior
from abpkit.model.sensor import Sensor
from abpkit.runtime.errors import AbpError, blaming, unknown_name

Part = str | Callable[..., Any] | Sampler | DataKind  # A spec, or an object.
Obs = str | Sensor | Likelihood | Callable[..., Tensor]

_BASES: dict[str, tuple[type, ...]] = {
    "obs": (Sensor, Likelihood),
    "prior": (Prior,),
    "generator": (Generator,),
    "sampler": (Sampler,),
    "model": (DataKind,),
    "format": (Format,),
}
_SPEC = re.compile(r"(?P<name>[A-Za-z][\w-]*)(?::(?P<arguments>.+))?", re.DOTALL)


def pieces(part: Part | Sequence[Part]) -> list[Any]:
    return list(part) if isinstance(part, list | tuple) else [part]


def label(part: Part | Sequence[Part]) -> str:
    """How messages and checkpoints name a part: by its spec, or an object as <its name>."""
    return "+".join(
        one if isinstance(one, str) else f"<{getattr(one, '__name__', type(one).__name__)}>"
        for one in pieces(part)
    )


def is_spec(part: Part | Sequence[Part]) -> bool:
    """Whether a checkpoint can name this part, so that it need not be given again."""
    return all(isinstance(one, str) for one in pieces(part))


def _have_the_same_values(first: object, second: object) -> bool:
    plain = (bool, int, float, str, type(None))
    is_plain = all(isinstance(value, plain) for value in vars(second).values())
    return is_plain and vars(first) == vars(second)


class Registry(Offers):
    """The plugins that are installed now."""

    def __init__(self) -> None:
        super().__init__(_BASES, metadata.entry_points)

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

    def _build(self, kind: str, part: Part | Sequence[Part]) -> list[Any]:
        built = []
        for piece in pieces(part):
            if isinstance(piece, type):
                raise AbpError(f"{kind}=: it is a class. Give an instance: {piece.__name__}().")
            if not isinstance(piece, str):
                built.append(piece)
                continue
            parsed = self._parse(kind, piece)
            with blaming(f"--{kind} {piece}"):
                try:
                    built += [entry.factory(arguments) for entry, arguments in parsed]
                except (ValueError, RuntimeError) as error:  # As from int(), or a path's ~name.
                    raise AbpError(
                        f"its arguments cannot be read ({error}). See abp plugins."
                    ) from error
        return built

    def _build_one(self, kind: str, part: Part, base: Any, wanted: str) -> Any:
        first, *others = self._build(kind, part)
        if others:
            raise AbpError(f"--{kind} {label(part)}: {kind}s cannot be joined. Keep one of them.")
        if not isinstance(first, base):
            raise AbpError(f"{kind}={label(part)}: it is not {wanted}. Give one, or a name.")
        return first

    def observation(self, obs: Obs | Sequence[Obs]) -> Observation:
        """The observation model of a sensor, a likelihood, or both."""
        parts = self._build("obs", obs)
        spec = label(obs)
        if not parts or not all(map(callable, parts)):
            raise AbpError(f"obs={spec}: give a spec, a Sensor, a Likelihood or a function.")
        likelihoods = [part for part in parts if isinstance(part, Likelihood)]
        sensors = [part for part in parts if not isinstance(part, Likelihood)]
        if len(sensors) > 1 or len(likelihoods) > 1:
            role = "what is measured" if len(sensors) > 1 else "what the noise is"
            raise AbpError(f"--obs {spec}: two of its parts say {role}. Keep one of them.")
        sensor = sensors[0] if sensors else Sensor()
        sensor = sensor if isinstance(sensor, Sensor) else FunctionSensor(sensor)
        likelihood = likelihoods[0] if likelihoods else DefaultLikelihood()
        if likelihood.logits and not sensor.direct:
            raise AbpError(
                f"--obs {spec}: indirect measurements are not discrete values. Keep one part."
            )
        return Observation(sensor, likelihood, spec, pieces(obs))

    def prior(self, prior: Part) -> Prior:
        built: Prior = self._build_one("prior", prior, Prior, "an abpkit.plugin.Prior")
        return built

    def generator(
        self, generator: Part, adapter: type[ModuleGenerator] = ModuleGenerator
    ) -> Generator:
        module = self._build_one("generator", generator, Callable, "a torch.nn.Module")
        return module if isinstance(module, Generator) else adapter(module)

    def sampler(self, sampler: str | Sampler) -> Sampler:
        """The sampler of a name, or the object itself. A run gives it its step and temperature."""
        if isinstance(sampler, Sampler):
            return sampler
        if sampler not in self.entries["sampler"]:
            raise unknown_name("--sampler", sampler, self.entries["sampler"], "Installed")
        built: Sampler = self.entries["sampler"][sampler].factory(1.0)
        return built

    def name_of(self, sampler: Sampler) -> str | None:
        """The name that gives just this sampler, but for its step and its temperature."""
        for name, entry in self.entries["sampler"].items():
            if type(sampler) is entry.factory:
                named = entry.factory(sampler.step_size, temperature=sampler.temperature)
                return name if _have_the_same_values(named, sampler) else None
        return None

    def packages(self, kind: str, part: Part | Sequence[Part]) -> dict[str, str]:
        """Which package supplies each name that a part's specs use."""
        specs = [piece for piece in pieces(part) if isinstance(piece, str)]
        return {entry.name: entry.package for spec in specs for entry, _ in self._parse(kind, spec)}

    def require(self, packages: dict[str, dict[str, str]]) -> None:
        """Check that what `packages` once returned is still installed, and give it its names."""
        for kind, names in packages.items():
            for name, package in names.items():
                if (kind, name, package) in self._offers:
                    self.entries[kind][name] = self._offers[kind, name, package]
                elif name not in self.entries[kind]:
                    raise AbpError(
                        f"it needs the plugin '{name}', which is not installed. "
                        f"Install the package {package}."
                    )
