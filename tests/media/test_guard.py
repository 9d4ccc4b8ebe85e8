"""A result is read back before it replaces anything."""

import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray

import abpkit
from abpkit.media.guard import compare_datasets
from abpkit.plugin import Contents
from abpkit_plugins.formats.npy import Npy
from abpkit_plugins.formats.table import Csv
from helpers import FORMATS
from places import PLACE

NOISE = np.random.default_rng(0).normal(size=(6, 40, 40)).astype(np.float32)


def all_files():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


def save_table(name="in.csv"):
    frame = pd.DataFrame(NOISE[0, :, :3].astype(float).round(3), columns=["a", "b", "c"])
    frame.iloc[::7, 1] = np.nan
    writers = {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}
    writers[Path(name).suffix](name, index=False)


def test_a_writer_that_alters_a_value_replaces_nothing(monkeypatch):
    FORMATS.write(Contents(NOISE), Path("out.npy"), "arrays")
    before = all_files()
    write = Npy.write
    monkeypatch.setattr(Npy, "write", lambda self, x, path: write(self, Contents(-x.values), path))
    with pytest.raises(abpkit.AbpError, match=r"^out\.npy: .*9,600 of its values read back"):
        FORMATS.write(Contents(NOISE), Path("out.npy"), "arrays")
    assert all_files() == before


@pytest.mark.parametrize("job", ["fill", "train"])
def test_a_changed_cell_leaves_the_earlier_result(monkeypatch, job):
    def run():
        if job == "fill":
            abpkit.fill("in.csv", epochs=1, overwrite=True)
        else:
            abpkit.train("in.csv", epochs=1, out="run", overwrite=True)

    def careless(self, contents, path):
        write(self, contents, path)
        path.write_text(path.read_text().replace("0.126", "0.127"))

    save_table()
    run()
    result = Path("in-filled.csv" if job == "fill" else "run/recovered/in.csv")
    before = result.read_bytes()
    write = Csv.write_frame
    monkeypatch.setattr(Csv, "write_frame", careless)
    with pytest.raises(abpkit.AbpError, match=r"0\.126 reads back as 0\.127") as refusal:
        run()
    assert str(refusal.value).startswith(f"{result}: ")
    assert result.read_bytes() == before
    assert not list(Path().rglob("*partial*"))


def test_a_variable_may_differ_only_where_it_is_flagged():
    old = xarray.Dataset({"v": ("t", [1, 2, -9])})
    new = xarray.Dataset({"v": ("t", [1, 2, 3]), "v_filled": ("t", [0, 0, 1])})
    assert compare_datasets(new, old, ["v"]) is None
    assert "1 of its values" in compare_datasets(new.assign(v=("t", [1, 5, 3])), old, ["v"])


@contextmanager
def room_for(n_bytes):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def save_geotiff(name):
    sides = {"count": 6, "height": 40, "width": 40}
    with rasterio.open(name, "w", **sides, **PLACE, dtype="float32", compress="lzw") as file:
        file.write(0 * NOISE)


SAVERS = {
    "geo.tif": save_geotiff,
    "packed.tif": lambda name: tifffile.imwrite(name, 0 * NOISE, compression="zlib"),
    "plain.tif": lambda name: tifffile.imwrite(name, 0 * NOISE),
}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("name", [*SAVERS, "in.csv", "in.xlsx", "in.parquet"])
@pytest.mark.parametrize("share", [0.3, 0.97])
def test_a_filled_copy_that_runs_out_of_room_leaves_the_old_file(name, share):
    source = Path(name)
    path = Path("out" + source.suffix)
    SAVERS.get(name, save_table)(name)

    def write():
        if name in SAVERS:
            filled = replace(FORMATS.read(source, "arrays"), values=NOISE)
            FORMATS.write(filled, path, "arrays", source)
            return
        table = FORMATS.read_frame(source)
        gaps = table.values.isna().to_numpy()
        filled = replace(table, values=table.values.fillna(0.5), missing=gaps)
        FORMATS.write_frame(filled, path, source, table)

    write()
    before = all_files()
    refused = pytest.raises(abpkit.AbpError, match=f"^{path}: cannot write it")
    with room_for(int(share * len(before[path]))), refused:
        write()
    assert all_files() == before


@pytest.mark.filterwarnings("ignore:Training failed")
def test_a_checkpoint_holds_no_absolute_path(tmp_path, folder):
    np.save("mask.npy", np.eye(16, dtype=bool))
    spec = f"masked:file={tmp_path}/mask.npy"
    abpkit.train(folder, obs=spec, size=8, latent_dim=2, epochs=1, out=tmp_path / "run")
    stored = Path("run/model.safetensors").read_bytes()
    assert b"mask.npy" in stored
    assert tmp_path.name.encode() not in stored
