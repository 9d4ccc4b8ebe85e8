"""A trained generator as a plain PyTorch module."""

import copy

import torch
from torch import Tensor, nn

from abpkit.core.tensors import per_channel
from abpkit.methods.run import Run
from abpkit.model.conditioning import joined
from abpkit.model.generator import in_float32


class Decoder(nn.Module):
    """From [batch, ...] latents to [batch, channels, ...] signals, in the data's units.

    It has its own copy of the weights. For discrete data it gives the expected values.
    """

    black: Tensor
    width: Tensor
    codes: Tensor

    def __init__(self, run: Run) -> None:
        super().__init__()
        model = run.model
        likelihood = model.observation.likelihood
        conditioning = run.record.conditioning
        span = run.schema.span
        self.generator = in_float32(copy.deepcopy(model.generator))
        self.likelihood = copy.deepcopy(likelihood) if likelihood.logits else None
        self.register_buffer("black", torch.tensor(span.black, dtype=torch.float32))
        self.register_buffer("width", torch.tensor(span.width, dtype=torch.float32))
        self.register_buffer("codes", torch.tensor(conditioning.codes if conditioning else []))
        self.has_labels = bool(conditioning and conditioning.labels)
        self.to(model.runtime.device).eval()

    def forward(self, latents: Tensor, condition: Tensor | None = None) -> Tensor:
        """The signals f(Z). A `condition` is [batch, width], or [batch] for labels by number."""
        if (condition is None) != (self.generator.conditioning is None):
            wanted = "a condition" if condition is None else "no condition"
            raise TypeError(f"This generator takes {wanted} after Z.")
        if condition is not None and condition.ndim == 1:
            condition = condition[:, None] == self.codes if self.has_labels else condition[:, None]
        outputs = self.generator(
            joined(latents, None if condition is None else condition.to(latents))
        )
        signals = self.likelihood.mean(outputs) if self.likelihood else outputs
        return per_channel(self.black, signals) + per_channel(self.width, signals) * signals
