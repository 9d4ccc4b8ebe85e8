"""Any `nn.Module` as a generator."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from abpkit.core.tensors import per_channel
from abpkit.media.pixels import Span
from abpkit.model.conditioning import joined
from abpkit.model.generator import Generator
from abpkit.runtime.devices import send
from abpkit.runtime.errors import AbpError

_FURTHEST, _RATIOS = 5.0, (0.01, 100.0)  # Of a new module's output from the data, in its units.
log = logging.getLogger("abpkit")


class ModuleGenerator(Generator):
    """A generator whose f(Z) is a module's own output, so that the module works without abpkit."""

    reframes = False
    offset: Tensor
    scale: Tensor

    def __init__(self, module: Callable[..., Tensor]) -> None:
        super().__init__()
        self.network = module if isinstance(module, nn.Module) else _Calling(module)
        self._trailing: tuple[int, ...] = ()  # A DCGAN takes Z as [batch, d, 1, 1].
        self._takes_codes = False  # A module may take a label as a whole number, or one-hot.

    def probe(self, latent_dim: int, count: int = 2) -> Tensor:
        """What the module makes of some draws from N(0, I). It finds how the module is called."""
        latents = torch.randn(count, latent_dim, generator=torch.Generator().manual_seed(0))
        inputs = joined(latents, torch.eye(count, self.condition_width))
        has_labels = bool(self.conditioning and self.conditioning.labels)
        ways = itertools.product(((), (1, 1)), (True, False) if has_labels else (False,))
        errors = []
        for self._trailing, self._takes_codes in ways:
            try:
                with evaluating(self.network), torch.no_grad():
                    return self._run(inputs)
            except (RuntimeError, ValueError, TypeError, IndexError) as error:
                errors.append(error)
        given = f"latents of shape [{count}, {latent_dim}]"
        remedy = "Give the latent_dim that it takes, and any condition=."
        if self.conditioning:
            form = "labels, as numbers or one-hot" if has_labels else "numbers"
            given += f" with a condition of {self.condition_width} {form}"
            remedy = "Give it a forward(z, condition) that takes those."
        raise AbpError(f"it fails on {given} ({errors[0]}). {remedy}") from errors[0]

    def cost(self, latent_dim: int) -> tuple[int, int]:
        """The arithmetic operations of one example's forward pass, and the values that it makes."""
        from torch.utils.flop_counter import FlopCounterMode

        n_values = self.probe(latent_dim)[0].numel()
        with FlopCounterMode(display=False) as counter:
            self.probe(latent_dim, count=2)
        return counter.get_total_flops() // 2, n_values

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        made = self.probe(self.latent_dim).shape[1:]
        if _squeezed(made) not in (_squeezed(shape), (math.prod(shape),)):
            raise AbpError(
                f"it makes {list(made)} for each example, and the data needs {list(shape)}. "
                "Change its last layer, or the data."
            )
        self.register_buffer("offset", torch.zeros(shape[0]))
        self.register_buffer("scale", torch.ones(shape[0]))
        return self.network

    def _run(self, inputs: Tensor) -> Tensor:
        weights = (weight for weight in self.network.parameters() if weight.is_floating_point())
        output = self.network(*self._arguments(inputs.to(next(weights, inputs))))
        if not isinstance(output, Tensor):
            raise AbpError(f"it gives a {type(output).__name__}. Make it return one tensor.")
        return output.to(inputs)

    def _arguments(self, inputs: Tensor) -> tuple[Tensor, ...]:
        """Z, and then any condition, each in the form that the module takes."""
        if self.conditioning is None:
            return (inputs.view(*inputs.shape, *self._trailing),)
        latents, conditions = inputs.tensor_split([-self.conditioning.width], 1)
        latents = latents.contiguous().view(*latents.shape, *self._trailing)
        if not self._takes_codes:
            return latents, conditions
        codes = send(torch.tensor(self.conditioning.codes), inputs.device)
        return latents, codes[conditions.argmax(1)]

    def decode(self, latents: Tensor) -> Tensor:
        output = self._run(latents).reshape(-1, *self.output_shape)
        return per_channel(self.offset, output).addcmul(output, per_channel(self.scale, output))

    def stand_for(self, span: Span) -> None:
        """Let the module's output be in the units of pictures that span so much."""
        self.scale.copy_(torch.tensor(1 / span.width))
        self.offset.copy_(torch.tensor(span.to_unit(np.zeros(1))))

    def set_units(self, centre: Tensor, unit: Tensor) -> None:
        """Gradient steps would never carry a new network's output to a column near 1,000."""
        super().set_units(centre, unit)
        if self.logits or (unit.eq(0.5).all() and centre.eq(0.5).all()):
            return
        made = self.probe(self.latent_dim, 64).reshape(64, len(unit), -1).to(unit)
        distance = (made.mean((0, 2)) - centre).abs() / unit
        ratio = made.std((0, 2)) / unit
        if ((distance > _FURTHEST) | (ratio != ratio.clamp(*_RATIOS))).any():
            self.offset.copy_(centre)
            self.scale.copy_(unit)
            log.info("The module's output is far from the data's range, so it learns z-scores.")


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side for side in shape if side > 1) or (1,)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, after which each layer is in the mode that it had."""
    modes = [(layer, layer.training) for layer in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for layer, mode in modes:
            layer.training = mode


class FrozenGenerator(ModuleGenerator):
    """A generator that was trained elsewhere. Neither its weights nor its layers' modes change."""

    @property
    def weights(self) -> list[nn.Parameter]:
        return []

    def train(self, mode: bool = True) -> Self:
        return self

    def decode(self, latents: Tensor) -> Tensor:
        with evaluating(self.network):
            return super().decode(latents)

    def set_units(self, centre: Tensor, unit: Tensor) -> None:
        Generator.set_units(self, centre, unit)


class _Calling(nn.Module):
    """A function as a module. If it is a module's method, that module's weights come with it."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function
        self.owner = getattr(function, "__self__", None)

    def forward(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments)
