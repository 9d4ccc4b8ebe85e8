"""Parallel projections by the Fourier slice theorem, which is far faster for many views.

A view's spectrum is the picture's along a line through the centre. That is read off a grid twice as
fine, with Kaiser and Bessel's window (Jackson et al., 1991).
"""

import math

import torch
from torch import Tensor, fft
from torch.nn import functional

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
            weights.append(_window(places - near))
        self.cells = (cells[0][:, :, None] * self.fine + cells[1][:, None]).flatten(1)
        self.weights = (weights[0][:, :, None] * weights[1][:, None]).flatten(1)
        self.delay = torch.exp(-2j * math.pi * frequencies * (side // 2 + shift))
        # The window's own transform, by which the picture is divided beforehand.
        positions = (torch.arange(side, device=device) - side // 2) / self.fine
        root = (BETA**2 - (math.pi * WIDTH * positions) ** 2).sqrt()
        taper = WIDTH * root.sinh() / root
        self.correction = 1 / (taper[:, None] * taper)

    def project(self, pictures: Tensor) -> Tensor:
        """From [count, H, W] to [count, views, detectors]."""
        padded = functional.pad(pictures * self.correction, (0, self.side, 0, self.side))
        spectra = fft.fft2(padded.roll((-(self.side // 2),) * 2, (1, 2))).flatten(1)
        table = torch.view_as_real(spectra).transpose(0, 1).flatten(1)
        read = functional.embedding_bag(
            self.cells, table, mode="sum", per_sample_weights=self.weights
        )
        lines = torch.view_as_complex(read.view(-1, len(self.delay), len(pictures), 2))
        views: Tensor = fft.irfft(lines.permute(2, 0, 1) * self.delay, self.length)
        return views[..., : self.side]

    def back_project(self, views: Tensor) -> Tensor:
        """The adjoint."""
        lines = fft.rfft(views, self.length, norm="forward") * self.delay.conj()
        lines[..., 1:-1] *= 2  # They stand for the negative frequencies too.
        spectra = lines.new_zeros(len(views), self.fine**2)
        for spectrum, own in zip(spectra, lines.flatten(1), strict=True):
            spectrum.index_add_(0, self.cells.flatten(), (own[:, None] * self.weights).flatten())
        padded = fft.ifft2(spectra.view(-1, self.fine, self.fine), norm="forward").real
        padded = padded.roll((self.side // 2,) * 2, (1, 2))
        pictures: Tensor = padded[:, : self.side, : self.side] * self.correction
        return pictures
