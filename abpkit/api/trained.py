"""A trained model, as callers hold it."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from abpkit.api import checkpoints
from abpkit.api.inputs import Values, to_array
from abpkit.media.arrays import Array, checked, to_tensor
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.model.checkpoint import FILE_NAME
from abpkit.runtime.errors import AbpError
from abpkit.runtime.limits import check_output


class Model:
    """A trained generator, with its prior, its observation model and its examples' latents.

    It comes from `train`, `load` or `wrap`, and goes wherever a checkpoint's path would.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1)
        >>> run.model.decode(run.latents)[10].round().tolist()
        [20.0, 30.0]
        >>> run.model.save("run").name
        'model.safetensors'
    """

    def __init__(self, method: Method) -> None:
        self._method = method

    @property
    def _run(self) -> Run:
        return self._method.run

    def __repr__(self) -> str:
        settings = self._run.settings
        shape = self._run.record.shape
        parts = ", ".join(
            f"{kind}={getattr(settings, kind)}" for kind in ("generator", "prior", "obs")
        )
        return f"<Model {settings.model}: {settings.latent_dim} factors to {shape}, {parts}>"

    @torch.no_grad()
    def decode(self, latents: Values) -> Array:
        """The signals f(Z) of [count, ...] latents, at the model's size and laid out as a result.

        Like a recovery, it is kept within the data's range.
        """
        run = self._run
        parts = checked_latents(run, latents).split(run.settings.batch_size)
        values = torch.cat([self._method.decode(part).cpu() for part in parts])
        return run.schema.arrange(values)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a checkpoint to a .safetensors file, or into a folder, and return the file.

        It holds the weights of parts that were given as objects, but none of their code.
        """
        file = Path(path)
        file = file / FILE_NAME if file.is_dir() or not file.suffix else file
        checkpoints.save(self._method, file)
        return file


def checked_latents(run: Run, latents: Values) -> Tensor:
    """A caller's latents, on the model's device."""
    array = checked(to_array(latents), "latents")
    shape = run.model.generator.latent_shape
    if array.shape[1:] != shape or np.isnan(array).any():
        wanted = ", ".join(map(str, shape))
        raise AbpError(
            f"latents: give numbers of shape [count, {wanted}], not {list(array.shape)}."
        )
    check_output(len(array), *run.record.shape)
    return to_tensor(array, "latents").to(run.model.runtime.device)
