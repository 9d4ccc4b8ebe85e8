"""The `DataKind`: what a plugin supplies to add a `--model` of its own."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from torch import Tensor

from abpkit.data.measurements import Measurements


class DataKind:
    """A kind of data whose examples are arrays of one shape, and whose generator is a network.

    DATA is one array of [examples, *size] or [examples, *size, channels], or a file of any
    `Format` that holds "arrays". Signals are [examples, channels, *size], in the data's units.

    Attributes:
        axes: How many an example has besides its channels: 0, 1 or 2.
        noun: What messages call one example.
        suffixes: A file with one of these extensions gets this kind, unless it is given another
            or a built-in format reads it. Samples are written with the first.
        defaults: Values for any of the options `generator`, `prior`, `sampler`, `latent_dim`,
            `sigma`, `learn_sigma`, `steps`, `step_size`, `temperature`, `batch_size`,
            `learning_rate`, `epochs` and `minutes`. Parts are given by their specs.
        baseline: The name of the simple method in `guess`, which the model is judged beside.

    Examples:
        >>> import abpkit, numpy as np
        >>> class Curves(DataKind):
        ...     defaults = {"generator": "linear", "latent_dim": 1}
        >>> curves = np.arange(20.0)[:, None] * [1, 2, 3]
        >>> abpkit.train(curves, model=Curves(), epochs=2).recovered.shape
        (20, 3)
    """

    axes: int = 1
    noun: str = "example"
    suffixes: tuple[str, ...] = ()
    defaults: Mapping[str, Any] = MappingProxyType({})
    baseline: str = "the mean"

    def guess(self, known: Measurements) -> Tensor | None:
        """A simple fill of some directly observed signals, shaped like their values.

        It is also where training starts. None stands for the mean of each channel.
        """
        return None
