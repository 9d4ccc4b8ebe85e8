"""The parts that a caller chooses, each by a spec or as an object."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from abpkit.core.samplers import Sampler
from abpkit.kinds import KINDS
from abpkit.methods.settings import Settings
from abpkit.model.data_kind import DataKind
from abpkit.model.generator import Generator
from abpkit.model.modules import ModuleGenerator
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.model.registry import Obs, Registry, is_spec, label, pieces
from abpkit.runtime.errors import AbpError

AnyObs = Obs | Sequence[Obs]
AnyPrior = str | Prior
AnyGenerator = str | Callable[..., Tensor]
AnySampler = str | Sampler
AnyKind = str | DataKind

_WANTED: dict[str, tuple[tuple[Any, ...], str]] = {  # What each part may be, besides a name.
    "obs": ((Callable,), "a function, or a Sensor or a Likelihood of abpkit.plugin"),
    "prior": ((Prior,), "an abpkit.plugin.Prior"),
    "generator": ((Callable,), "a torch.nn.Module"),
    "sampler": ((Sampler,), "an abpkit.core.Sampler"),
    "model": ((DataKind,), "an abpkit.plugin.DataKind"),
}
_FOLDERS = re.compile(r"(?<=[=:,])(?:~\w*|[A-Za-z]:)?[\\/](?:[^=]*[\\/](?=[^\\/]))?")


def without_folders(spec: str) -> str:
    """The spec, with only the last name of any absolute path. People share checkpoints."""
    return _FOLDERS.sub("", spec)


@dataclass(frozen=True)
class Parts:
    """The parts of a model. None stands for the kind's own part, or for the checkpoint's."""

    obs: AnyObs | None = None
    prior: AnyPrior | None = None
    generator: AnyGenerator | None = None
    sampler: AnySampler | None = None
    model: AnyKind | None = None

    def __post_init__(self) -> None:
        for role, part in vars(self).items():
            types, wanted = _WANTED[role]
            each = pieces(part) if role == "obs" else [part]
            if any(isinstance(one, type) for one in each):
                raise AbpError(f"{role}={label(each)}: it is a class. Give an instance of it.")
            if part is not None and not all(isinstance(one, (str, *types)) for one in each):
                raise AbpError(f"{role}={label(each)}: it is not {wanted}. Give one, or a name.")

    @classmethod
    def of(
        cls,
        obs: AnyObs | None = None,
        prior: AnyPrior | None = None,
        generator: AnyGenerator | None = None,
        sampler: AnySampler | None = None,
        model: AnyKind | None = None,
    ) -> tuple["Parts", dict[str, Any]]:
        """The parts that a caller gave, and the settings that they imply.

        A sampler that has a name is known by that, so that no checkpoint asks for it again.
        """
        parts = cls(obs, prior, generator, sampler, model)
        implied: dict[str, Any] = {}
        if isinstance(model, str):
            implied["model"] = model
            parts = replace(parts, model=None)
        if isinstance(sampler, Sampler):
            if not isinstance(getattr(sampler, "step_variance", None), int | float):
                raise AbpError(
                    f"sampler={label(sampler)}: its step_size is not one number. Give one: "
                    "training adapts it to each factor."
                )
            implied |= {"step_size": sampler.step_size, "temperature": sampler.temperature}
            parts = replace(parts, sampler=Registry().name_of(sampler) or sampler)
        return parts, implied

    @property
    def labels(self) -> dict[str, str]:
        return {kind: label(part) for kind, part in vars(self).items() if part is not None}

    @property
    def objects(self) -> list[str]:
        return [kind for kind in self.labels if not is_spec(getattr(self, kind))]

    def with_defaults(self, settings: Settings) -> "Parts":
        return replace(self, **{k: getattr(settings, k) for k in vars(self).keys() - self.labels})

    def completing(self, settings: Settings, objects: list[str]) -> "Parts":
        """The parts of a checkpoint that has these settings, and held no code for these objects."""
        if absent := [kind for kind in objects if kind not in self.objects]:
            had = " and ".join(f"{kind}={getattr(settings, kind)}" for kind in absent)
            again = ", ".join(f"{kind}=..." for kind in objects)
            raise AbpError(
                f"it was made with {had}, and a checkpoint stores no code. "
                f"In Python, give that again: abpkit.load(path, {again})."
            )
        if extra := [kind for kind in self.objects if kind not in objects]:
            raise AbpError(
                f"its {extra[0]} is {getattr(settings, extra[0])}. Leave out {extra[0]}=."
            )
        # A spec that is given again has the folders that the checkpoint lacks.
        respecified = [
            role
            for role, spec in self.labels.items()
            if without_folders(spec) == getattr(settings, role)
        ]
        return Parts(
            **{role: getattr(self, role) for role in (*objects, *respecified)}
        ).with_defaults(settings)

    def build(
        self, registry: Registry, adapter: type[ModuleGenerator]
    ) -> tuple[Observation, Prior, Generator, Sampler]:
        assert not (self.obs is None or self.prior is None or self.generator is None)
        assert self.sampler is not None
        observation = registry.observation(self.obs)
        prior = registry.prior(self.prior)
        generator = registry.generator(self.generator, adapter)
        return observation, prior, generator, registry.sampler(self.sampler)

    def packages(self, registry: Registry) -> dict[str, dict[str, str]]:
        """The package that supplies each name. The built-in kinds come from no plugin."""
        offered = {role: part for role, part in vars(self).items() if role != "model"}
        if isinstance(self.model, str) and self.model not in KINDS:
            offered["model"] = self.model
        return {role: registry.packages(role, part) for role, part in offered.items()}
