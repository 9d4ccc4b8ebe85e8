"""The parts that a caller chooses, each by a spec or as an object."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from abpkit.methods.settings import Settings
from abpkit.model.generator import Generator
from abpkit.model.modules import ModuleGenerator
from abpkit.model.observation import Observation
from abpkit.model.prior import Prior
from abpkit.model.registry import Obs, Registry, is_spec, label
from abpkit.runtime.errors import AbpError

AnyObs = Obs | Sequence[Obs]
AnyPrior = str | Prior
AnyGenerator = str | Callable[[Tensor], Tensor]


_FOLDERS = re.compile(r"(?<=[=:,])(?:~\w*|[A-Za-z]:)?[\\/](?:[^=]*[\\/](?=[^\\/]))?")


def without_folders(spec: str) -> str:
    """The spec, with only the last name of any absolute path. People share checkpoints."""
    return _FOLDERS.sub("", spec)


@dataclass(frozen=True)
class Parts:
    """None stands for the kind's part, or the checkpoint's."""

    obs: AnyObs | None = None
    prior: AnyPrior | None = None
    generator: AnyGenerator | None = None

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
    ) -> tuple[Observation, Prior, Generator]:
        assert not (self.obs is None or self.prior is None or self.generator is None)
        observation = registry.observation(self.obs)
        prior = registry.prior(self.prior)
        return observation, prior, registry.generator(self.generator, adapter)

    def packages(self, registry: Registry) -> dict[str, dict[str, str]]:
        return {kind: registry.packages(kind, part) for kind, part in vars(self).items()}
