"""A whole Langevin chain for a dense generator: PyTorch twin."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

from abpkit_kernels.langevin import langevin_update
from abpkit_kernels.philox import Word
from abpkit_kernels.residual import masked_residual

# The kernel has all of a step's weights in registers. Larger ones would spill.
MOST_FACTORS = 32
MOST_HIDDEN = 128
MOST_VALUES = 32
MOST_LINEAR_VALUES = 64


def fits(layers: Sequence[Tensor]) -> bool:
    """Whether a generator is small enough for the kernel."""
    n_values, n_factors = layers[0].shape
    widths = [len(matrix) for matrix in layers[2:6:2]]
    return (
        n_factors <= MOST_FACTORS
        and n_values <= (MOST_VALUES if widths else MOST_LINEAR_VALUES)
        and max(widths, default=0) <= MOST_HIDDEN
    )


def dense_chain(
    latents: Tensor,
    target: Tensor,
    mask: Tensor | None,
    affine: Sequence[Tensor],
    layers: Sequence[Tensor],
    sigma: Tensor,
    robustness: float,
    step: Tensor,
    keys: Tensor,
    seed: Word,
    counter: Word,
    n_steps: int,
    temperature: float = 1.0,
    max_drift: float = math.inf,
) -> Tensor:
    """The latents after so many Langevin steps, under the prior N(0, I) and the generator

        x = Z F + o,    f = c + u · (A x + a + W₃ silu(W₂ silu(W₁ x + b₁) + b₂) + b₃).

    latents, step: [batch, d]. target: [batch, values]. mask, sigma: as for `masked_residual`.
    affine: F, o, c and u. layers: A and a, and then W₁, b₁, W₂, b₂, W₃ and b₃ unless f is linear.
    The steps draw the noise of `langevin_update` at `counter`, `counter + 1` and so on.
    """
    frame, origin, centre, unit = affine
    for index in range(n_steps):
        inputs = origin + latents @ frame
        output = functional.linear(inputs, *layers[:2])
        if deep := layers[2:]:
            first = functional.linear(inputs, *deep[:2])
            second = functional.linear(functional.silu(first), *deep[2:4])
            output = output + functional.linear(functional.silu(second), *deep[4:])
        _, residual = masked_residual(centre + unit * output, target, mask, sigma, robustness)

        to_output = unit * residual
        to_inputs = to_output @ layers[0]
        if deep:
            to_second = (to_output @ deep[4]) * _silu_slope(second)
            to_first = (to_second @ deep[2]) * _silu_slope(first)
            to_inputs = to_inputs + to_first @ deep[0]
        draw = keys, seed, counter + index
        gradient = to_inputs @ frame.T
        latents = langevin_update(latents, gradient, None, step, *draw, temperature, max_drift)
    return latents


def _silu_slope(values: Tensor) -> Tensor:
    gate = values.sigmoid()
    return gate * (1 + values * (1 - gate))
