"""The check of a kind of data, which takes it through every command."""

import tempfile
import warnings

import numpy as np

import abpkit
from abpkit.api.parts import AnyKind
from abpkit.arrays import PluginKind
from abpkit.kinds import kind_named
from abpkit.runtime.arrays import Array
from abpkit.testing.complaints import asserting, require

SIZES = {0: (24, 6), 1: (24, 32), 2: (24, 8, 8)}  # By axes.


def check_kind(spec: AnyKind, data: Array | None = None) -> None:
    """Check that a plugin's kind fills gaps, keeps what is observed, reopens and samples.

    Args:
        spec: A name, or an `abpkit.plugin.DataKind`.
        data: Whole examples that it takes, if random numbers will not do.

    Examples:
        >>> from abpkit.plugin import DataKind
        >>> check_kind(DataKind())
    """
    rng = np.random.default_rng(0)
    with asserting():
        kind = kind_named(spec)
    require(isinstance(kind, PluginKind), "a built-in kind has this name")
    suffixes = kind.medium.suffixes
    require(all(x[:1] == "." and x == x.lower() for x in suffixes), 'suffixes must be like ".abc"')
    whole = rng.random(SIZES[kind.medium.axes]) if data is None else np.asarray(data, float)
    gaps = rng.random(whole.shape) < 0.2
    damaged = np.where(gaps, np.nan, whole)

    with asserting(), tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Training failed")  # It is far too short to succeed.
        filled = abpkit.fill(damaged, model=spec, epochs=2, checkpoint=folder)
        model = abpkit.load(folder, model=None if isinstance(spec, str) else spec)
        again = abpkit.infer(model, damaged).recovered
        samples = abpkit.synthesize(model, count=2, out=f"{folder}/samples{suffixes[0]}").values
    for result in map(np.asarray, (filled, again)):
        require(result.shape == whole.shape, "a result is not shaped like the data")
        require(np.isfinite(result).all(), "a gap is left")
        require(np.array_equal(result[~gaps], whole[~gaps]), "an observed value has changed")
    require(samples.shape == (2, *whole.shape[1:]), "a sample is not shaped like an example")
