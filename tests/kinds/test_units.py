"""A fill does not depend on the data's units."""

import numpy as np
import pandas as pd
import pytest

import abpkit
from abpkit.kinds import KINDS
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.scans.example import heads
from abpkit.kinds.timeseries.example import weather
from helpers import tiny

pytestmark = pytest.mark.filterwarnings("ignore:Training failed")


def holed(values, rng):
    return np.where(rng.random(values.shape) < 0.2, np.nan, values.astype(float))


def of_a_network(model, **more):
    def case(rng):
        data, options = tiny("dynamic" if model == "object" else model)
        data = 40 + 7 * data / np.abs(data).max() if model != "sound" else data
        return holed(data, rng), options | {"model": model, "epochs": 2} | more

    return case


def kspace(n_coils):
    def case(rng):
        rows, columns = np.indices((32, 32)) / 32
        coils = [np.exp(2j * n * rows - (columns - n / 3) ** 2) for n in range(n_coils)]
        pictures = heads(2, 32, rng).reshape(2, 1, 32, 32) * np.array(coils)
        spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(pictures, (2, 3))), (2, 3))
        spectra += rng.normal(0, 0.1, spectra.shape)
        lines = np.arange(32)
        return spectra * ((lines % 2 == 0) | (abs(lines - 16) < 7)), {"model": "scan"}

    return case


def noisy(rng):
    shades = 50 * heads(3, 64, rng).reshape(3, 64, 64)
    return rng.poisson(shades + 5) + rng.normal(size=shades.shape), {
        "model": "scan",
        "obs": "noisy",
    }


def log(rng):
    frame = weather(300, rng).set_index("time").select_dtypes("number")
    return frame + rng.normal(0, 0.01, frame.shape), {"model": "timeseries"}


def table(rng):
    return pd.DataFrame(holed(tiny("vector")[0], rng)).add_prefix("x"), {"model": "table"}


CASES = {name: of_a_network(name) for name in ("object", "texture", "dynamic")}
# A row's noise is seeded by its values, so these two are compared without any.
CASES |= {
    name: of_a_network(name, sampler="gradient", latent_dim=2) for name in ("linear", "vector")
}
CASES |= {
    "sound": of_a_network("sound"),
    "sound with a network": of_a_network("sound", latent_dim=4),
    "table": table,
    "timeseries": log,
    "grid": lambda rng: (under_clouds(sea(rng, (10, 12, 14)), rng).sst, {"model": "grid"}),
    "scan": kspace(4),
    "scan from one coil": kspace(1),
    "noisy scan": noisy,
}


def test_every_kind_has_a_case():
    assert KINDS.keys() <= CASES.keys()


@pytest.mark.parametrize("case", CASES)
def test_a_fill_scales_with_its_data(case, brief, rng):
    data, options = CASES[case](rng)
    plain = np.asarray(abpkit.fill(data, **options))
    for scale in (1e-15, 1e15):
        scaled = np.asarray(abpkit.fill(data * scale, **options)) / scale
        assert np.nanmean(np.abs(scaled - plain)) < 0.003 * np.nanstd(plain)
