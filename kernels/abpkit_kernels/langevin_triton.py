"""The Langevin update in one launch: data gradient, prior term and Philox noise."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from abpkit_kernels.philox import Word

BLOCK = 256  # A batch of latents is a few thousand numbers: small blocks spread them over the GPU.


@triton.jit
def _open_uniform(word: tl.tensor) -> tl.tensor:
    return ((word >> 9).to(tl.float32) + 0.5) * 1.1920928955078125e-07  # 2**-23


@triton.jit
def normal(seed: tl.tensor, counter: tl.tensor, key: tl.tensor, position: tl.tensor) -> tl.tensor:
    """The numbers of `abpkit_kernels.philox.normal` at some int64 positions."""
    zero = tl.zeros_like(position)
    w0, w1, w2, w3 = tl.philox(
        seed,
        (position // 4).to(tl.uint32),
        (zero + key).to(tl.uint32),
        (zero + counter).to(tl.uint32),
        ((zero + counter) >> 32).to(tl.uint32),
    )
    first_pair = position % 4 < 2
    radius = tl.sqrt(-2.0 * tl.log(_open_uniform(tl.where(first_pair, w0, w2))))
    angle = 6.283185307179586 * _open_uniform(tl.where(first_pair, w1, w3))
    return radius * tl.where(position % 2 == 0, tl.cos(angle), tl.sin(angle))


@triton.jit
def moved(
    z: tl.tensor,
    force: tl.tensor,
    step: tl.tensor,
    noise: tl.tensor,
    temperature: float,
    max_drift: float,
) -> tl.tensor:
    """The latents after one Langevin step under a force, which is ∂ log p(Y, Z) / ∂Z."""
    drift = 0.5 * step * force
    # Unlike min and max, comparisons let a NaN through, so that divergence is noticed.
    drift = tl.where(drift > max_drift, max_drift, tl.where(drift < -max_drift, -max_drift, drift))
    return z + drift + tl.sqrt(temperature * step) * noise


@triton.jit
def draw_of(
    seed_ptr: tl.tensor,
    counter_ptr: tl.tensor,
    seed: tl.tensor,
    counter: tl.tensor,
    IN_MEMORY: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The seed and the counter of the arguments that `draw_arguments` made."""
    if IN_MEMORY:
        seed = tl.load(seed_ptr)
        counter = tl.load(counter_ptr)
    return seed, counter


def draw_arguments(keys: Tensor, seed: Word, counter: Word) -> dict[str, object]:
    """A draw as a kernel takes it. Plain numbers go with the launch, and so cost no copy."""
    if isinstance(seed, Tensor) or isinstance(counter, Tensor):
        seed, counter = (torch.as_tensor(word, device=keys.device) for word in (seed, counter))
        return {
            "seed_ptr": seed,
            "counter_ptr": counter,
            "seed": 0,
            "counter": 0,
            "IN_MEMORY": True,
        }
    unread = {"seed_ptr": keys, "counter_ptr": keys}
    return unread | {"seed": seed, "counter": counter, "IN_MEMORY": False}


# Triton binds an argument by its annotation, and `int` would cut a seed to 32 bits.
@triton.jit(do_not_specialize=["seed", "counter"])
def langevin_kernel(
    out_ptr: tl.tensor,
    latents_ptr: tl.tensor,
    data_ptr: tl.tensor,
    prior_ptr: tl.tensor,
    step_ptr: tl.tensor,
    keys_ptr: tl.tensor,
    total: int,
    per_example: int,
    per_channel: int,
    temperature: float,
    max_drift: float,
    seed_ptr: tl.tensor,
    counter_ptr: tl.tensor,
    seed: tl.int64,
    counter: tl.int64,
    IN_MEMORY: tl.constexpr,
    STANDARD_PRIOR: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    offset = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = offset < total
    z = tl.load(latents_ptr + offset, mask=inside, other=0.0).to(tl.float32)
    data = tl.load(data_ptr + offset, mask=inside, other=0.0).to(tl.float32)
    step = tl.load(step_ptr + offset // per_channel, mask=inside, other=0.0).to(tl.float32)
    key = tl.load(keys_ptr + offset // per_example, mask=inside, other=0)
    if STANDARD_PRIOR:
        pull = -z
    else:
        pull = tl.load(prior_ptr + offset, mask=inside, other=0.0).to(tl.float32)
    seed, counter = draw_of(seed_ptr, counter_ptr, seed, counter, IN_MEMORY)
    noise = normal(seed, counter, key, offset % per_example)
    after = moved(z, pull - data, step, noise, temperature, max_drift)
    tl.store(out_ptr + offset, after, mask=inside)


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
    """See `abpkit_kernels.langevin.langevin_update`."""
    latents = latents.contiguous()
    after = torch.empty_like(latents)
    with torch.cuda.device_of(latents):  # Triton launches on the current device.
        langevin_kernel[(triton.cdiv(latents.numel(), BLOCK),)](
            after,
            latents,
            data_gradient.contiguous(),
            latents if prior_gradient is None else prior_gradient.contiguous(),
            step.contiguous(),
            keys.contiguous(),
            latents.numel(),
            math.prod(latents.shape[1:]),
            math.prod(latents.shape[2:]),
            float(temperature),
            float(max_drift),
            **draw_arguments(keys, seed, counter),
            STANDARD_PRIOR=prior_gradient is None,
            BLOCK=BLOCK,
        )
    return after
