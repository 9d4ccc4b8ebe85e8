"""The Langevin update: PyTorch twin."""

import math

from torch import Tensor

from abpkit_kernels.philox import Word, normal
from abpkit_kernels.precision import widened


def langevin_update(
    latents: Tensor,
    data_gradient: Tensor,
    prior_gradient: Tensor | None,
    step: Tensor,
    keys: Tensor,
    seed: Word,
    counter: Word,
    temperature: float = 1.0,
    max_drift: float = math.inf,
) -> Tensor:
    """Z + clip(step/2 · (prior_gradient - data_gradient)) + sqrt(temperature · step) · U.

    latents: [batch, channels, ...], float32.
    data_gradient: the gradient of -log p(Y | Z), shaped like the latents.
    prior_gradient: the gradient of log p(Z). None stands for N(0, I), whose gradient is -Z.
    step: [batch, channels], the paper's s² times any diagonal preconditioner.
    keys: [batch] int64. With `seed` and `counter`, their low 32 bits choose the noise U.
    """
    step = step.reshape(*step.shape, *[1] * (latents.ndim - 2))
    pull = -latents if prior_gradient is None else widened(prior_gradient)
    moved = latents + (0.5 * step * (pull - widened(data_gradient))).clamp(-max_drift, max_drift)
    if temperature == 0:
        return moved
    noise = normal(keys, latents[0].numel(), seed, counter).view(latents.shape)
    return moved + (temperature * step).sqrt() * noise
