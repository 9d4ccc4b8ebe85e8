"""Coil sensitivities from the middle of k-space, by ESPIRiT (Uecker et al., 2014)."""

import math

import torch
from torch import Tensor, fft

from abpkit.runtime.errors import AbpError

KERNEL = 6
CALIBRATION_SIDES = (8, 24)
LEAST_SINGULAR_VALUE = 0.02  # As a share of the greatest.
LEAST_EIGENVALUE = 0.8  # Under this, a pixel holds no signal.
FOLDED_EIGENVALUE = 0.95  # A second one so high means that two places fold onto the pixel.
FOLDED_SHARE = 0.02
POWER_STEPS = 12
VALUES_AT_ONCE = 2**22


def calibration_region(kspace: Tensor, sampled: Tensor) -> Tensor:
    """Of [coils, H, W]: the largest box about the middle in which all of [H, W] was sampled."""
    first = [side // 2 for side in sampled.shape]
    last = [start + 1 for start in first]
    fewest, most = CALIBRATION_SIDES
    for _ in range(most):
        for axis in (0, 1):
            for ends, step in ((first, -1), (last, 1)):
                ends[axis] += step
                fits = first[axis] >= 0 and last[axis] <= min(
                    first[axis] + most, sampled.shape[axis]
                )
                if not (fits and sampled[first[0] : last[0], first[1] : last[1]].all()):
                    ends[axis] -= step
    region = kspace[:, first[0] : last[0], first[1] : last[1]]
    if min(region.shape[1:]) < fewest:
        raise AbpError(
            f"it has no calibration region: the coils need {fewest}×{fewest} samples in the middle "
            "of k-space. Give their sensitivities with --obs fourier:coils=S.npy."
        )
    return region


def _kernels(region: Tensor) -> Tensor:
    """[count, coils, side, side]: an orthonormal basis of the region's windows."""
    side = min(KERNEL, min(region.shape[1:]) // 2)
    windows = region.unfold(1, side, 1).unfold(2, side, 1).permute(1, 2, 0, 3, 4).flatten(0, 1)
    _, values, basis = torch.linalg.svd(windows.flatten(1), full_matrices=False)
    # Where the noise is strong, the least values are its own, and none near them is signal.
    least = max(LEAST_SINGULAR_VALUE * values[0], 1.5 * values[len(values) * 3 // 4])
    kernels: Tensor = basis[values >= min(least, values[0] / 5)].view(-1, *windows.shape[1:])
    return kernels


def sensitivities(region: Tensor, size: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The two leading eigenvectors at each pixel, [2, coils, H, W], and their values, [2, H, W].

    In the picture, the projection onto the kernels is a matrix at each pixel. What the coils see
    there is an eigenvector of it with the value 1.
    """
    kernels = _kernels(region)
    n_coils, side = kernels.shape[1:3]
    width = 2 * side - 1
    spectra = fft.fft2(kernels, (width, width))
    taps = fft.fftshift(fft.ifft2(torch.einsum("kayx,kbyx->abyx", spectra, spectra.conj())), (2, 3))
    lags = torch.arange(width) - (side - 1)
    down, across = (
        torch.exp(2j * math.pi * (torch.arange(length) - length // 2)[:, None] * lags / length)
        for length in size
    )
    by_column = torch.einsum("abyx,wx->ywab", taps / side**2, across)
    principal = torch.linalg.svd(region.flatten(1), full_matrices=False).U[:, :2]
    count = max(1, VALUES_AT_ONCE // (size[1] * n_coils**2))
    parts = [
        _leading(torch.einsum("hy,ywab->hwab", rows, by_column), principal)
        for rows in down.split(count)
    ]
    vectors, values = (torch.cat(each) for each in zip(*parts, strict=True))
    return vectors.permute(3, 2, 0, 1), values.permute(2, 0, 1)


def _leading(matrices: Tensor, principal: Tensor) -> tuple[Tensor, Tensor]:
    """By subspace iteration. Each vector's phase is that at which the principal coil sees it."""
    vectors = principal.expand(*matrices.shape[:-1], 2)
    for _ in range(POWER_STEPS):
        first, second = (matrices @ vectors).unbind(-1)
        first = first / first.norm(dim=-1, keepdim=True).clamp(min=1e-20)
        second = second - first * torch.linalg.vecdot(first, second)[..., None]
        second = second / second.norm(dim=-1, keepdim=True).clamp(min=1e-20)
        vectors = torch.stack([first, second], -1)
    values = torch.linalg.vecdot(vectors, matrices @ vectors, dim=-2).real
    phases = (principal[:, :1].conj() * vectors).sum(-2, keepdim=True).angle()
    return vectors * torch.exp(-1j * phases), values


def is_folded(values: Tensor) -> bool:
    """Whether the object is wider than the field of view, so that one map cannot explain it."""
    n_inside = (values[0] > FOLDED_EIGENVALUE).sum()
    return bool((values[1] > FOLDED_EIGENVALUE).sum() > FOLDED_SHARE * n_inside)
