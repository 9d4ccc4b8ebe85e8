"""On a host that has none of the libraries that only some files need."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from abpkit.runtime.packages import OPTIONAL
from abpkit_plugins.formats import _png

ON_A_BARE_HOST = f"""
import sys, zipfile
sys.modules.update(dict.fromkeys({OPTIONAL!r}))
sys.path.append({str(Path(__file__).parents[1])!r})
from pathlib import Path
import numpy as np, pandas, pytest, tifffile
from PIL import Image
import abpkit, shortening
shortening.shorten(pytest.MonkeyPatch())

rng = np.random.default_rng(0)
small = dict(size=8, latent_dim=2, epochs=1)
for suffix in ("png", "jpg"):
    Path(suffix).mkdir()
    for index in range(4):
        picture = Image.fromarray(rng.integers(256, size=(9, 9, 3), dtype="u1"))
        picture.save(f"{{suffix}}/{{index}}.{{suffix}}")
    abpkit.train(suffix, obs="masked:p0.5", out=f"run-{{suffix}}", report="run.html", **small)
    abpkit.synthesize(f"run-{{suffix}}", out=f"samples.{{suffix}}")
    Path("run.html").unlink()
abpkit.train(rng.random((4, 8, 8, 3)), obs="masked:p0.5", out="run-array", **small)
rows = rng.random((40, 3))
rows[::7, 1] = np.nan
np.save("rows.npy", rows)
pandas.DataFrame(rows, columns=list("abc")).to_csv("rows.csv", index=False)
for name in ("rows.npy", "rows.csv"):
    abpkit.fill(name, epochs=1)

Path("a.zarr").mkdir()
Path("a.zarr/zarr.json").write_text("{{}}")
with zipfile.ZipFile("a.xlsx", "w") as book:
    book.writestr("xl/workbook.xml", "")
place = [(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0,) * 6)]
tifffile.imwrite("a.tif", rng.random((9, 9)), extratags=place)
for name in ("a.wav", "a.mp4", "a.nc", "a.zarr", "a.xlsx", "a.tif"):
    Path(name).exists() or Path(name).write_bytes(bytes(64))
    with pytest.raises(abpkit.AbpError) as caught:
        abpkit.fill(name, epochs=1)
    print(caught.value)
"""


def test_common_files_work_and_the_others_name_their_package():
    done = subprocess.run([sys.executable, "-c", ON_A_BARE_HOST], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    complaints = [(line.partition(":")[0], line.split()[-1]) for line in done.stdout.splitlines()]
    assert dict(complaints) == {
        "a.wav": "soundfile",
        "a.mp4": "av",
        "a.nc": "netCDF4",
        "a.zarr": "zarr",
        "a.xlsx": "openpyxl",
        "a.tif": "rasterio",
    }, done.stdout
    assert done.stdout.count("Run: pip install") == len(complaints)
    assert len(list(Path("run-array/recovered").iterdir())) == 4
    assert np.isfinite(np.load("rows-filled.npy")).all()
    assert ",," not in Path("rows-filled.csv").read_text()


sides = st.integers(1, 9)
shapes = st.tuples(sides, sides) | st.tuples(sides, sides, st.integers(2, 4))


@given(arrays(st.sampled_from([np.uint8, np.uint16]), shapes))
def test_the_fallback_for_png_agrees_with_libpng(pixels):
    imagecodecs = pytest.importorskip("imagecodecs")
    np.testing.assert_array_equal(imagecodecs.png_decode(_png._unfiltered(pixels)), pixels)
    if pixels.dtype == np.uint16:
        np.testing.assert_array_equal(_png._by_halves(imagecodecs.png_encode(pixels)), pixels)
