"""Give a texture's samples the training picture's share of each shade."""

import numpy as np
import torch
from torch import Tensor, nn

_LEVELS = np.linspace(0, 1, 101)


class HistogramMatching(nn.Module):
    """Each channel's quantiles. Blended patches have too few of the darkest and lightest shades."""

    quantiles: Tensor
    area: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("quantiles", torch.empty(0))
        self.register_buffer("area", torch.ones(()))

    def fit(self, pictures: Tensor, observed: Tensor) -> None:
        """Take the quantiles of the observed values of [examples, channels, H, W]."""
        shades = pictures.where(observed, torch.nan).transpose(0, 1).flatten(1).cpu().numpy()
        self.quantiles = pictures.new_tensor(np.nanquantile(shades, _LEVELS, axis=1).T.copy())
        self.area = pictures.new_tensor(pictures[0, 0].numel())

    def match(self, pictures: Tensor) -> None:
        """Change a batch on the CPU. Before `fit`, this does nothing."""
        for picture in pictures if self.quantiles.numel() else ():
            # A piece smaller than the original need not hold all of its shades.
            strength = min(1, picture[0].numel() / float(self.area))
            for channel, wanted in zip(picture.numpy(), self.quantiles.cpu().numpy(), strict=True):
                found = np.quantile(channel, _LEVELS)
                channel[:] = np.interp(channel, found, found + strength * (wanted - found))
