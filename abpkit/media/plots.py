"""Pictures of signals that are not pictures."""

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from abpkit.media.pixels import to_pixels
from abpkit.media.sheets import WIDTH

_HEAT = torch.tensor([[0, 0, 0.1], [0.4, 0.1, 0.5], [0.9, 0.3, 0.3], [1, 0.7, 0.2], [1, 1, 0.8]])
_DECIBELS = 80


def _heat(levels: Tensor) -> Tensor:
    """The [3, H, W] colours of [H, W] levels on [0, 1]. NaN is grey."""
    palette = functional.interpolate(_HEAT.T[None], 256, mode="linear", align_corners=True)[0]
    return palette[:, (levels.nan_to_num().clamp(0, 1) * 255).long()].where(~levels.isnan(), 0.6)


def sound(samples: Tensor, peak: float) -> Image.Image:
    """A waveform above its spectrogram, both on a scale that ends at `peak`."""
    samples = samples.nan_to_num() / max(peak, 1e-9)
    high = functional.adaptive_max_pool1d(samples[None], WIDTH)
    low = -functional.adaptive_max_pool1d(-samples[None], WIDTH)
    level = torch.linspace(1, -1, 97)[:, None]
    waveform = 1 - 0.8 * ((level >= low - 0.01) & (level <= high + 0.01))

    window = torch.hann_window(256)
    hop = max(1, len(samples) // WIDTH)
    frames = torch.stft(samples, 256, hop, window=window, pad_mode="constant", return_complex=True)
    power = functional.adaptive_avg_pool1d((frames / window.sum()).abs().square(), WIDTH)
    spectrogram = _heat(1 + (10 * power.log10() + 10).flip(0) / _DECIBELS)
    return Image.fromarray(to_pixels(torch.cat([waveform.expand(3, -1, -1), spectrogram], 1)))


def table(rows: Tensor, centre: Tensor, spread: Tensor) -> Image.Image:
    """A cell for each value, coloured by how it stands in its column."""
    image = Image.fromarray(to_pixels(_heat(0.5 + (rows - centre) / (5 * spread))))
    return image.resize((WIDTH, 8 * len(rows)), Image.Resampling.NEAREST)


def maps(values: Tensor, scale: Tensor, unit: str) -> Image.Image:
    """Some [count, H, W] maps side by side, and a colour bar that spans nearly all of `scale`."""
    known = scale[~scale.isnan()].sort().values if not scale.isnan().all() else torch.zeros(1)
    low = float(known[len(known) // 100])
    high = float(known[-1 - len(known) // 100])
    zoom = (
        min((WIDTH - 110) / len(values) - 4, 260 * values.shape[2] / values.shape[1])
        / values.shape[2]
    )
    height, width = (max(1, round(zoom * side)) for side in values.shape[1:])
    sheet = Image.new("RGB", (len(values) * (width + 4) + 130, max(height, 60)), "white")
    for place, levels in enumerate((values - low) / max(high - low, 1e-30)):
        image = Image.fromarray(to_pixels(_heat(levels)))
        sheet.paste(
            image.resize((width, height), Image.Resampling.NEAREST), (place * (width + 4), 0)
        )
    left = sheet.width - 126
    bar = torch.linspace(1, 0, sheet.height)[:, None].expand(-1, 14)
    sheet.paste(Image.fromarray(to_pixels(_heat(bar))), (left, 0))
    for text, share in ((f"{high:.4g}", 0), (unit[:20], 0.5), (f"{low:.4g}", 1)):
        ImageDraw.Draw(sheet).text(
            (left + 18, share * (sheet.height - 15)), text, "black", ImageFont.load_default(12)
        )
    return sheet


def tables(rows: dict[str, Tensor]) -> dict[str, Image.Image]:
    """A picture of each labelled batch of rows, with one scale for each column in all of them."""
    everything = torch.cat([row for label, row in rows.items() if label != "spread"])
    centre = everything.nanmean(0)
    spread = (everything - centre).square().nanmean(0).sqrt().clamp(min=1e-12)
    if "spread" in rows:  # From darkest at none to brightest at a column's own spread.
        rows = rows | {"spread": centre + 5 * rows["spread"] - 2.5 * spread}
    return {label: table(row, centre, spread) for label, row in rows.items()}
