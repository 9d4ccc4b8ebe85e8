import numpy as np
import torch

from abpkit.plugin import Contents, DataKind, Format, hookimpl


class Spectra(DataKind):
    """Curves over the same wavelengths, each a mixture of a few substances."""

    axes = 1
    noun = "curve"
    suffixes = (".spectra",)
    defaults = {"generator": "linear", "latent_dim": 6}
    baseline = "straight lines"

    def guess(self, known):
        values, seen = known.values.cpu().numpy(), known.observed.cpu().numpy()
        lines = np.zeros_like(values)
        for curve in np.ndindex(values.shape[:2]):
            if (places := np.flatnonzero(seen[curve])).size:
                lines[curve] = np.interp(range(values.shape[2]), places, values[curve][places])
        return torch.from_numpy(lines).to(known.values)


class SpectraFile(Format):
    """Text with a line for each curve, and nan in its gaps."""

    suffixes = (".spectra",)

    def read(self, path):
        return Contents(np.loadtxt(path, ndmin=2))

    def write(self, contents, path):
        np.savetxt(path, contents.values, "%.17g")


@hookimpl
def abp_kinds():
    return {"spectra": Spectra}


@hookimpl
def abp_formats():
    return {"spectra": SpectraFile}
