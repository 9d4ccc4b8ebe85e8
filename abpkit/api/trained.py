"""A trained model, as callers hold it."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from abpkit.api import checkpoints
from abpkit.api.conditions import GivenConditions, as_values
from abpkit.api.encoding import encoded
from abpkit.api.inputs import Values, to_array
from abpkit.media.arrays import checked
from abpkit.media.tensors import to_tensor
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.model.checkpoint import FILE_NAME
from abpkit.model.conditioning import joined
from abpkit.network.export import Decoder
from abpkit.network.method import NetworkMethod
from abpkit.runtime.arrays import Array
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
    def decode(self, latents: Values, condition: Any = None) -> Array:
        """The signals f(Z) of [count, ...] latents, at the model's size and laid out as a result.

        Like a recovery, it is kept within the data's range. A model that has a `condition` needs
        one for all the latents, or one for each.
        """
        run = self._run
        inputs = checked_latents(run, latents)
        conditions = checked_conditions(run, condition, len(inputs), is_needed=True)
        if conditions is not None:
            inputs = joined(inputs, conditions.expand(len(inputs), -1))
        parts = inputs.split(run.settings.batch_size)
        values = torch.cat([self._method.decode(part).cpu() for part in parts])
        return run.schema.arrange(values)

    def module(self) -> nn.Module:
        """A network's generator as a plain module, from Z to signals in the data's units.

        Its output has channels first, and is not clamped to the data's range. It has gradients, and
        its own copy of the weights. A condition is its second argument: vectors, or labels by
        number. Labels that are not whole numbers from 0 up are numbered in sorted order.

        Examples:
            >>> import abpkit, numpy as np, torch
            >>> rows = np.arange(20.0)[:, None] * [2, 3]
            >>> run = abpkit.train(rows, model="linear", latent_dim=1, epochs=5)
            >>> run.model.module()(torch.zeros(4, 1)).shape
            torch.Size([4, 2])
        """
        if not isinstance(self._method, NetworkMethod):
            raise AbpError(
                f"module(): the fills of --model {self._run.settings.model} come from exact steps, "
                "and not from one network. Train with --model object or vector."
            )
        return Decoder(self._run)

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


def checked_conditions(
    run: Run, condition: Any, count: int | None, is_needed: bool = False
) -> Tensor | None:
    """A caller's one condition, or one for each of so many signals, on the model's device."""
    conditioning = run.record.conditioning
    if condition is None and not (conditioning and is_needed):
        return None
    if conditioning is None:
        raise AbpError("--condition: the model was trained without one. Leave it out.")
    if condition is None:
        raise AbpError("--condition: the model was trained with one, and needs it here. Give it.")
    is_one_value = np.isscalar(condition) or getattr(condition, "ndim", 1) == 0
    values = as_values([condition] if is_one_value else condition)
    is_one_vector = values.ndim == 1 and not conditioning.labels and conditioning.width > 1
    given = GivenConditions(values[None] if is_one_vector else values, where="--condition")
    rows = encoded(given, conditioning)
    if rows.isnan().any():
        raise AbpError("--condition: a label is missing, and nothing here can tell it. Give it.")
    if count and len(rows) not in (1, count):
        raise AbpError(
            f"--condition: it has {len(rows):,} for {count:,} signals. Give 1, or one each."
        )
    return rows.to(run.model.runtime.device)
