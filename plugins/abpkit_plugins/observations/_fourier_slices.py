"""Parallel projections by the Fourier slice theorem, which is far faster for many views.

A view's spectrum is the picture's along a line through the centre. That is read off a grid twice as
fine, with Kaiser and Bessel's window (Jackson et al., 1991).
"""

import math

import torch
from torch import Tensor, fft

WIDTH = 4  # Of the window, in cells.
BETA = 9.0  # Its shape, for that width and a grid twice as fine (Beatty et al., 2005).


def _window(distances: Tensor) -> Tensor:
    return torch.special.i0(BETA * (1 - (2 * distances / WIDTH) ** 2).clamp(min=0).sqrt())


class FourierSlices:
    """degrees: [views]. shift: how far the axis of rotation is beyond the middle detector."""

    def __init__(self, degrees: Tensor, shift: float, side: int) -> None:
        device = degrees.device
        self.side = side
        self.fine = 2 * side
        self.length = 2 * (math.ceil(side / 2 + abs(shift)) + 4)  # So that no view wraps around.
        frequencies = fft.rfftfreq(self.length, device=device)
        turns = degrees.deg2rad()[:, None]
        taps = torch.arange(WIDTH, device=device) - (WIDTH // 2 - 1)
        cells = []
        weights = []
        for direction in (-turns.sin(), turns.cos()):
            places = (self.fine * frequencies * direction).flatten()[:, None]
            near = places.floor() + taps
            cells.append(near.long() % self.fine)
            # This phase moves the origin from the picture's corner to its middle.
            phases = 2 * math.pi * (cells[-1] * (side // 2) % self.fine) / self.fine
            weights.append(torch.polar(_window(places - near), phases))
        self.weights = (weights[0][:, :, None] * weights[1][:, None]).flatten(1)
        rows, columns = torch.broadcast_tensors(cells[0][:, :, None], cells[1][:, None])
        # Only half of a real picture's spectrum is held. The rest is its conjugate, mirrored.
        is_mirrored = columns > side
        rows = rows.where(~is_mirrored, -rows % self.fine)
        columns = columns.where(~is_mirrored, self.fine - columns)
        self.cells = (columns * self.fine + rows).flatten()
        self.signs = (1 - 2 * is_mirrored.to(torch.int8)).flatten()
        self.delay = torch.exp(-2j * math.pi * frequencies * (side // 2 + shift))
        # The window's own transform, by which the picture is divided beforehand.
        positions = (torch.arange(side, device=device) - side // 2) / self.fine
        root = (BETA**2 - (math.pi * WIDTH * positions) ** 2).sqrt()
        taper = WIDTH * root.sinh() / root
        self.correction = 1 / (taper[:, None] * taper)

    def project(self, pictures: Tensor) -> Tensor:
        """From [count, H, W] to [count, views, detectors]."""
        across = fft.rfft(pictures * self.correction, self.fine)
        spectra = fft.fft(across.mT, self.fine).flatten(1)
        lines = torch.stack([self._read(spectrum) for spectrum in spectra])
        views: Tensor = fft.irfft(lines * self.delay, self.length)
        return views[..., : self.side]

    def back_project(self, views: Tensor) -> Tensor:
        """The adjoint."""
        lines = fft.rfft(views, self.length, norm="forward") * self.delay.conj()
        lines[..., 1:-1] *= 2  # They stand for the negative frequencies too.
        spectra = lines.new_zeros(len(views), self.side + 1, self.fine)
        for spectrum, own in zip(spectra, lines, strict=True):
            self._add(spectrum.view(-1), own)
        across = fft.ifft(spectra, norm="forward")[..., : self.side].mT.contiguous()
        across[..., 1:-1] /= 2  # The inverse counts these twice.
        padded = fft.irfft(across, self.fine, norm="forward")
        pictures: Tensor = padded[..., : self.side] * self.correction
        return pictures

    def _read(self, spectrum: Tensor) -> Tensor:
        """[views, frequencies]: the lines through one flattened spectrum."""
        taps = spectrum.index_select(0, self.cells)
        taps.imag.mul_(self.signs)
        return taps.view_as(self.weights).mul_(self.weights).sum(1).view(-1, len(self.delay))

    def _add(self, spectrum: Tensor, lines: Tensor) -> None:
        """The adjoint of `_read`, in place."""
        taps = (lines.reshape(-1, 1).conj() * self.weights).flatten()
        taps.imag.mul_(-self.signs)
        spectrum.index_add_(0, self.cells, taps)
