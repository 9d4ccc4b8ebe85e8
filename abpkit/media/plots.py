"""Pictures of signals that are not pictures."""

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from abpkit.media.pictures.pixels import to_pixels
from abpkit.media.sheets import WIDTH

_HEAT = torch.tensor([[0, 0, 0.1], [0.4, 0.1, 0.5], [0.9, 0.3, 0.3], [1, 0.7, 0.2], [1, 1, 0.8]])
_DECIBELS = 80


def _heat(levels: Tensor) -> Tensor:
    """[3, H, W] colours for [H, W] levels on [0, 1]. NaN is grey."""
    palette = functional.interpolate(_HEAT.T[None], 256, mode="linear", align_corners=True)[0]
    return palette[:, (levels.nan_to_num().clamp(0, 1) * 255).long()].where(~levels.isnan(), 0.6)


def sound(samples: Tensor, peak: float) -> Image.Image:
    """A waveform above its spectrogram, both on a scale that ends at `peak`."""
    samples = samples.nan_to_num() / max(peak, 1e-9)
    high = functional.adaptive_max_pool1d(samples[None], WIDTH)
    low = -functional.adaptive_max_pool1d(-samples[None], WIDTH)
    level = torch.linspace(1, -1, 97)[:, None]
    waveform = 1 - 0.8 * ((level >= low - 0.01) & (level <= high + 0.01))

    window, hop = torch.hann_window(256), max(1, len(samples) // WIDTH)
    frames = torch.stft(samples, 256, hop, window=window, pad_mode="constant", return_complex=True)
    power = functional.adaptive_avg_pool1d((frames / window.sum()).abs().square(), WIDTH)
    spectrogram = _heat(1 + (10 * power.log10() + 10).flip(0) / _DECIBELS)
    return Image.fromarray(to_pixels(torch.cat([waveform.expand(3, -1, -1), spectrogram], 1)))


def table(rows: Tensor, centre: Tensor, spread: Tensor) -> Image.Image:
    """A cell for each value, coloured by how it stands in its column."""
    image = Image.fromarray(to_pixels(_heat(0.5 + (rows - centre) / (5 * spread))))
    return image.resize((WIDTH, 8 * len(rows)), Image.Resampling.NEAREST)
