"""Several processes under torchrun, and processes that are killed."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
import torch
import xarray
from PIL import Image
from safetensors.torch import load_file

import abpkit
from abpkit.kinds.maps.example import sea, under_clouds
from abpkit.kinds.objects.example import draw_scenes
from abpkit.kinds.scans.example import heads
from abpkit.kinds.tables.example import parcels
from abpkit.runtime.distributed import Group
from abpkit.runtime.shard import Shard
from helpers import (
    core,
)
from own_parts import Poisson, Rolled, Scaled, perceptron

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
HERE = Path(__file__).parent

SHARED_FILLS = """
import torch, abpkit
from abpkit.cli import app
from abpkit.kinds.maps import kriging, limits, practice
from abpkit.pictures import trials
from abpkit.pictures import refinement
from abpkit.kinds.scans import method as scans, reconstruction
from abpkit.kinds.tables import method as tables
kriging.UPDATES, practice.FOLDS, limits.WHOLE_SERIES_VALUES = 20, 2, 1100
torch.distributed.init_process_group("gloo")
refinement.MOST_UPDATES, trials.MOST_DRAWS, reconstruction.ROUNDS = 5, 1, 3
scans.PIXELS_AT_ONCE, tables.ROWS_AT_ONCE = 512, 25
for line in (
    "in.nc --out shared.nc --checkpoint run",
    "in --size 8 --latent-dim 4 --checkpoint pictures",
    "in.csv --out shared.csv --samples 1",
    "k.npy --obs fourier --out shared.npy --checkpoint scans",
):
    assert not app(f"fill {line} --epochs 2".split(), standalone_mode=False)
if torch.distributed.get_rank() == 0:
    abpkit.fill("in.nc", out="alone.nc", epochs=2)
    abpkit.fill("in.csv", out="alone.csv", epochs=2, samples=1)
    abpkit.fill("k.npy", obs="fourier", out="alone.npy", epochs=2)
torch.distributed.destroy_process_group()  # Or gloo's threads may abort the exit.
"""


def torchrun(count, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", count]
    command += ["--master-addr", "127.0.0.1", "--master-port", port, *arguments]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.Popen(
        list(map(str, command)),
        env=os.environ | loopback | {"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": str(HERE.parent)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(job):
    try:
        output, errors = job.communicate(timeout=600)
    finally:
        job.terminate()
    assert job.returncode == 0, errors
    return output


def wait_for(condition, job):
    deadline = time.monotonic() + 600
    while not condition():
        assert job.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_two_processes_recover_every_picture_as_well_as_one(rng):
    pictures = draw_scenes(201, 16, rng)
    Path("in").mkdir()
    for index, pixels in enumerate(pictures):
        Image.fromarray(pixels).save(f"in/{index}.png")
    Path("in/7b.png").write_text("One process must leave this out.")
    options = ["--obs", "masked:p0.7", "--size", 16, "--latent-dim", 12, "--epochs", 48]
    report = json.loads(finish(torchrun(2, "-m", "abpkit", "train", "in", *options, "--json")))
    alone = abpkit.train(pictures, obs="masked:p0.7", size=16, latent_dim=12, epochs=48)
    scores = report["evaluation"]
    assert scores["examples"] == abpkit.info("ckpt")["examples"] == 201
    assert scores["mae"] == pytest.approx(alone.evaluation.mae, rel=0.1)
    assert scores["generator_mae"] == pytest.approx(alone.evaluation.generator_mae, rel=0.1)
    assert scores["baseline_mae"] == pytest.approx(alone.evaluation.baseline_mae, rel=1e-3)

    written = np.stack([Image.open(f"ckpt/recovered/{index}.png") for index in range(201)])
    total = np.abs(written / 255 - pictures / 255).mean()
    assert total == pytest.approx(0.7 * scores["mae"], rel=0.05)
    model = abpkit.load("ckpt")
    assert model._run.record.names == [str(index) for index in range(201)]
    made = model.decode(core(model).latents[:201])  # Each row is its own picture's.
    assert np.abs(made - pictures / 255).mean() < 1.2 * scores["generator_mae"]


def test_a_run_goes_from_one_process_to_three_and_back(scenes, rng):
    table = rng.normal(size=(41, 1)) * [1, 2, 3] + rng.normal(0, 0.1, (41, 3))
    np.save("table.npy", np.where(rng.random(table.shape) < 0.2, np.nan, table))
    np.save("scenes.npy", scenes[:23])
    options = {"obs": "masked:m5", "size": 16, "latent_dim": 10, "out": "scenes"}
    abpkit.train("scenes.npy", epochs=24, **options)
    finish(torchrun(3, HERE / "member.py"))

    members = [torch.load(f"rank{rank}.pt") for rank in range(3)]
    assert [len(member["names"]) for member in members] == [8, 8, 7]
    assert [len(member["latents"]) for member in members] == [16, 16, 14]
    labels = json.loads(Path("labelled/labels.json").read_text())
    assert list(labels.values()) == [0] * 20 + [1] * 20
    assert core(abpkit.load("labelled")).conditions.argmax(1).tolist() == list(labels.values())
    saved = load_file("scenes/model.safetensors")
    for rank, member in enumerate(members):
        assert member["latents"][: len(member["names"])].equal(saved["latents"][rank:23:3])
        for run, state in member["shared"].items():
            assert all(
                value.equal(members[0]["shared"][run][name]) for name, value in state.items()
            )

    # The fingerprint covers each example's noise and acquisition, so one process drew the same.
    own = {
        "obs": [Rolled(), Poisson(1000, True)],
        "prior": Scaled(),
        "generator": perceptron(10, (3, 16, 16), torch.nn.Sigmoid()),
    }
    made = abpkit.train("scenes.npy", out="own", resume=True, **own).evaluation.generator_mae
    assert made < 0.75 * np.abs(scenes - scenes.mean(0)).mean() / 255
    pictures = np.stack([Image.open(f"scenes/recovered/{row:02}.png") for row in range(23)])
    np.testing.assert_array_equal(np.load("scenes/recovered/scenes.npy"), pictures)

    given, filled = np.load("table.npy"), np.load("table/recovered/table.npy")
    np.testing.assert_array_equal(filled[~np.isnan(given)], given[~np.isnan(given)])
    alone = abpkit.train(given, model="linear", obs="masked:nan", latent_dim=1, epochs=100)
    errors = [np.abs(result - table).mean() for result in (filled, alone.recovered)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)
    before = abpkit.evaluate("scenes")
    after = abpkit.train("scenes.npy", resume=True, epochs=60, out="scenes").evaluation
    assert after.generator_mae < 1.1 * before.generator_mae
    assert abpkit.info("scenes")["epochs"] == 60


def test_no_two_processes_share_an_example_or_noise():
    groups = [Group(rank, 3) for rank in range(3)]
    keys = torch.cat([Shard.dealt(10, group).keys(copies=2) for group in groups])
    assert sorted(keys.tolist()) == list(range(20))
    assert len({float(torch.rand((), generator=group.stream(0, "order"))) for group in groups}) == 3


@pytest.mark.parametrize(
    ("cause", "raised"),
    [("Connection closed by peer", abpkit.AbpError), ("CUDA out of memory", RuntimeError)],
)
def test_only_a_lost_process_is_reported_as_one(cause, raised, monkeypatch):
    monkeypatch.setattr("torch.distributed.all_reduce", mock.Mock(side_effect=RuntimeError(cause)))
    with pytest.raises(raised):
        Group(0, 2).sum(torch.ones(1))


SAVING_ALWAYS = """
from abpkit.cli import main
from abpkit.api import supervisor
supervisor.SAVE_SECONDS, supervisor.SHARE_FOR_SAVING = 0, 1e9
main()
"""
ENDLESS = ["train", "scenes.npy", "--size", "16", "--obs", "masked:p0.5", "--epochs", "100000"]


def has_saved_a_generator():
    return Path("ckpt/model.safetensors").exists() and abpkit.info("ckpt")["steps"] > 0


def assert_goes_on():
    facts = abpkit.info("ckpt")
    assert facts["steps"] > 0
    assert not facts["finished"]
    abpkit.train("scenes.npy", out="ckpt", resume=True, epochs=int(facts["epochs"]) + 2)
    assert len(list(Path("ckpt/recovered").glob("*.png"))) == 24


def test_when_one_process_is_killed_the_job_ends_with_its_checkpoint_whole(scenes):
    np.save("scenes.npy", scenes)
    Path("saving.py").write_text(SAVING_ALWAYS)
    job = torchrun(2, "saving.py", *ENDLESS)
    try:
        wait_for(has_saved_a_generator, job)
        members = psutil.Process(job.pid).children()
        next(member for member in members if member.environ()["RANK"] == "1").kill()
        job.communicate(timeout=600)
    finally:
        job.terminate()
    assert job.returncode != 0
    assert not any(member.is_running() for member in members)
    assert_goes_on()


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 130)])
def test_a_signal_in_the_middle_of_saving_loses_nothing(scenes, number, code):
    np.save("scenes.npy", scenes)
    job = subprocess.Popen([sys.executable, "-c", SAVING_ALWAYS, *ENDLESS])
    try:
        wait_for(has_saved_a_generator, job)
        wait_for(Path("ckpt/.model.partial.safetensors").exists, job)
        job.send_signal(number)
        assert job.wait(timeout=600) == code
    finally:
        job.kill()
    assert_goes_on()


def test_two_processes_go_through_every_stage_and_share_the_filling(rng):
    under_clouds(sea(rng, (14, 12, 15)), rng).to_netcdf("in.nc")
    Path("in").mkdir()
    parcels(60, rng).to_csv("in.csv", index=False)
    spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(heads(5, 16, rng), (1, 2))), (1, 2))
    np.save("k.npy", np.where((np.arange(16) % 3 == 0) & (np.arange(16) != 9), np.nan, spectra))
    for index, pixels in enumerate(draw_scenes(16, 72, rng)):
        alpha = np.uint8(255) * (rng.random((72, 72, 1)) < 0.7)
        Image.fromarray(np.dstack([pixels, alpha])).save(f"in/{index}.png")
    Path("job.py").write_text(SHARED_FILLS)
    finish(torchrun(2, "job.py"))
    shared, alone = (xarray.load_dataset(name) for name in ("shared.nc", "alone.nc"))
    xarray.testing.assert_allclose(shared, alone, atol=1e-4)
    assert Path("run/preview.png").exists()
    assert {path.name for path in Path("in-filled").iterdir()} == {f"{n}.png" for n in range(16)}
    logged = map(json.loads, Path("pictures/metrics.jsonl").read_text().splitlines())
    assert {entry["stage"] for entry in logged} == {"low-rank model", "generator", "refinement"}
    for ending in (".csv", "-0.csv"):
        assert Path("shared" + ending).read_text() == Path("alone" + ending).read_text()
    np.testing.assert_allclose(np.load("shared.npy"), np.load("alone.npy"), atol=1e-3)
