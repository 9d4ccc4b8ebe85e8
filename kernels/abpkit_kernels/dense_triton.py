"""A whole Langevin chain for a dense generator in one launch.

A program takes one example. It loads every weight into registers once, and then each step's
forward pass, residual, gradient, prior and noise read no global memory.
"""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from abpkit_kernels.langevin_triton import draw_arguments, draw_of, moved, normal
from abpkit_kernels.philox import Word

# At 256 threads, each may have 255 registers, and holds 64 numbers of the widest layer.
DEEP_WARPS = 8
LINEAR_WARPS = 2


@triton.jit
def _vector(pointer: tl.tensor, length: int, BLOCK: tl.constexpr, other: tl.constexpr) -> tl.tensor:
    index = tl.arange(0, BLOCK)
    return tl.load(pointer + index, mask=index < length, other=other)


@triton.jit
def _matrix(
    pointer: tl.tensor, n_rows: int, n_columns: int, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tl.tensor:
    row = tl.arange(0, ROWS)[:, None]
    column = tl.arange(0, COLUMNS)[None, :]
    inside = (row < n_rows) & (column < n_columns)
    return tl.load(pointer + row * n_columns + column, mask=inside, other=0.0)


@triton.jit
def _times(matrix: tl.tensor, vector: tl.tensor) -> tl.tensor:
    return tl.sum(matrix * vector[None, :], axis=1)


@triton.jit
def _times_transposed(matrix: tl.tensor, vector: tl.tensor) -> tl.tensor:
    return tl.sum(matrix * vector[:, None], axis=0)


@triton.jit
def _silu_and_slope(values: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    decay = tl.exp(-tl.abs(values))
    gate = tl.where(values >= 0, 1.0, decay) / (1.0 + decay)
    return values * gate, gate * (1.0 + values * (1.0 - gate))


@triton.jit(do_not_specialize=["seed", "counter", "n_steps"])
def dense_kernel(
    out_ptr: tl.tensor,
    latents_ptr: tl.tensor,
    target_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    frame_ptr: tl.tensor,
    origin_ptr: tl.tensor,
    centre_ptr: tl.tensor,
    unit_ptr: tl.tensor,
    loadings_ptr: tl.tensor,
    mean_ptr: tl.tensor,
    w1_ptr: tl.tensor,
    b1_ptr: tl.tensor,
    w2_ptr: tl.tensor,
    b2_ptr: tl.tensor,
    w3_ptr: tl.tensor,
    b3_ptr: tl.tensor,
    sigma_ptr: tl.tensor,
    step_ptr: tl.tensor,
    keys_ptr: tl.tensor,
    n_factors: int,
    n_values: int,
    n_first: int,
    n_second: int,
    mask_length: int,
    n_steps: int,
    robustness: float,
    temperature: float,
    max_drift: float,
    seed_ptr: tl.tensor,
    counter_ptr: tl.tensor,
    seed: tl.int64,
    counter: tl.int64,
    IN_MEMORY: tl.constexpr,
    MASKED: tl.constexpr,
    FACTORS: tl.constexpr,
    VALUES: tl.constexpr,
    HIDDEN: tl.constexpr,
) -> None:
    example = tl.program_id(0).to(tl.int64)
    factor = tl.arange(0, FACTORS)
    value = tl.arange(0, VALUES)
    observed = value < n_values
    if MASKED:
        where = mask_ptr + example * mask_length + value % mask_length
        observed = tl.load(where, mask=observed, other=0) != 0
    target = tl.load(target_ptr + example * n_values + value, mask=observed, other=0.0)
    z = _vector(latents_ptr + example * n_factors, n_factors, FACTORS, 0.0)
    step = _vector(step_ptr + example * n_factors, n_factors, FACTORS, 0.0)
    key = tl.load(keys_ptr + example)
    seed, counter = draw_of(seed_ptr, counter_ptr, seed, counter, IN_MEMORY)

    frame = _matrix(frame_ptr, n_factors, n_factors, FACTORS, FACTORS)
    origin = _vector(origin_ptr, n_factors, FACTORS, 0.0)
    centre = _vector(centre_ptr, n_values, VALUES, 0.0)
    unit = _vector(unit_ptr, n_values, VALUES, 0.0)
    sigma = _vector(sigma_ptr, n_values, VALUES, 1.0)
    loadings = _matrix(loadings_ptr, n_values, n_factors, VALUES, FACTORS)
    mean = _vector(mean_ptr, n_values, VALUES, 0.0)
    if HIDDEN > 0:
        w1 = _matrix(w1_ptr, n_factors, n_first, FACTORS, HIDDEN)
        w2 = _matrix(w2_ptr, n_second, n_first, HIDDEN, HIDDEN)
        w3 = _matrix(w3_ptr, n_values, n_second, VALUES, HIDDEN)
        b1 = _vector(b1_ptr, n_first, HIDDEN, 0.0)
        b2 = _vector(b2_ptr, n_second, HIDDEN, 0.0)
        mean += _vector(b3_ptr, n_values, VALUES, 0.0)

    # The interpreter of Triton 3.6 cannot take a `range` of an argument.
    index = 0
    while index < n_steps:
        inputs = origin + _times_transposed(frame, z)
        output = mean + _times(loadings, inputs)
        if HIDDEN > 0:
            # As rows, the activations are spread over a warp, and not repeated in each thread.
            first, first_slope = _silu_and_slope(
                b1[None, :] + _times_transposed(w1, inputs)[None, :]
            )
            second, second_slope = _silu_and_slope(b2[None, :] + tl.sum(w2 * first, 1)[None, :])
            output += tl.sum(w3 * second, 1)
        residual = tl.where(observed, (centre + unit * output - target) / sigma, 0.0)
        root = tl.sqrt(1.0 + robustness * robustness * residual * residual)

        to_output = unit * residual / (root * sigma)
        to_inputs = _times_transposed(loadings, to_output)
        if HIDDEN > 0:
            to_second = tl.sum(w3 * to_output[:, None] * second_slope, 0)
            to_first = _times_transposed(w2, to_second)[None, :] * first_slope
            to_inputs += tl.sum(w1 * to_first, 1)
        noise = normal(seed, counter + index, key, factor.to(tl.int64))
        z = moved(z, -z - _times(frame, to_inputs), step, noise, temperature, max_drift)
        index += 1
    tl.store(out_ptr + example * n_factors + factor, z, mask=factor < n_factors)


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
    """See `abpkit_kernels.dense.dense_chain`."""
    latents = latents.contiguous()
    after = torch.empty_like(latents)
    n_values, n_factors = layers[0].shape
    is_deep = len(layers) > 2
    widths = (len(layers[2]), len(layers[4])) if is_deep else (0, 0)
    if is_deep:  # With hidden units along every row, the layers share one layout in registers.
        layers = [*layers[:2], layers[2].T, *layers[3:]]
    unread = [latents] * (8 - len(layers))
    with torch.cuda.device_of(latents):  # Triton launches on the current device.
        dense_kernel[(len(latents),)](
            after,
            latents,
            target.contiguous(),
            target if mask is None else mask.contiguous().view(torch.uint8),
            *(part.contiguous() for part in (*affine, *layers, *unread, sigma, step, keys)),
            n_factors,
            n_values,
            *widths,
            n_values if mask is None else mask.shape[1],
            n_steps,
            float(robustness),
            float(temperature),
            float(max_drift),
            **draw_arguments(keys, seed, counter),
            MASKED=mask is not None,
            FACTORS=triton.next_power_of_2(n_factors),
            VALUES=triton.next_power_of_2(n_values),
            HIDDEN=triton.next_power_of_2(max(widths)) if is_deep else 0,
            num_warps=DEEP_WARPS if is_deep else LINEAR_WARPS,
        )
    return after
