"""Runs repeat, resume and reopen exactly, and are never lost."""

import json
import shutil
import signal
import subprocess
import sys
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from filelock import FileLock
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import abpkit
from abpkit.kinds import KINDS, all_kinds
from abpkit.learning.stage import Stage
from abpkit.model.checkpoint import FORMAT_VERSION
from abpkit_plugins.observations.projected import Projected
from helpers import (
    MODELS,
    ROOT,
    TINY,
    assert_same_tensors,
    core,
)


def test_the_same_seed_and_epochs_give_the_same_run(scenes):
    for out, seed in (("a", 1), ("b", 1), ("c", 2)):
        abpkit.train(scenes, obs="masked:p0.5", seed=seed, out=out, **TINY)
    assert_same_tensors("a", "b")
    assert not np.array_equal(*(abpkit.synthesize(run).values for run in "ac"))


@pytest.mark.parametrize("options", [{}, {"preset": "paper", "steps": 1}, {"model": "dynamic"}])
@pytest.mark.usefixtures("brief")
def test_an_interrupted_run_resumes_bit_for_bit(scenes, monkeypatch, options):
    options = TINY | {"obs": "masked:p0.5", "batch_size": 10, "epochs": 4} | options
    abpkit.train(scenes, out="whole", **options)
    step = Stage.step

    def interrupted(trainer, visit):
        if visit.step == 6:
            signal.raise_signal(signal.SIGINT)
        return step(trainer, visit)

    monkeypatch.setattr(Stage, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        abpkit.train(scenes, out="broken", **options)
    assert not abpkit.info("broken")["finished"]
    for _ in range(2):  # The second finds a finished run, and must leave it so.
        abpkit.train(scenes, out="broken", resume=True)
        assert_same_tensors("whole", "broken")


def test_resuming_with_other_data_or_settings_is_refused(scenes):
    abpkit.train(scenes, out="run", **TINY)
    with pytest.raises(abpkit.AbpError, match="23 examples, not 24; '23' is gone"):
        abpkit.train(scenes[1:], out="run", resume=True)
    with pytest.raises(abpkit.AbpError, match="--latent-dim is 5, but the run began with 4"):
        abpkit.train(scenes, out="run", resume=True, latent_dim=5)
    abpkit.train(scenes, out="run", resume=True, epochs=15)
    assert abpkit.info("run")["epochs"] == 15


def test_simulated_measurements_resume_where_they_round_differently(scenes, monkeypatch):
    abpkit.train(scenes, obs="projected:k20", out="run", **TINY | {"epochs": 1})
    forward = Projected.forward
    monkeypatch.setattr(Projected, "forward", lambda self, x: forward(self, x) * (1 + 1e-6))
    with pytest.raises(abpkit.AbpError, match="its values differ"):
        abpkit.train(scenes[::-1], out="run", resume=True)
    with warnings.catch_warnings(action="error", category=abpkit.AbpWarning):
        abpkit.train(scenes, out="run", resume=True, epochs=2)
    assert abpkit.info("run")["epochs"] == 2


def test_a_run_is_replaced_only_with_overwrite(scenes):
    abpkit.train(scenes, obs="masked:p0.5", out="run", **TINY)
    before = Path("run/model.safetensors").read_bytes()
    with pytest.raises(abpkit.AbpError, match="--overwrite"):
        abpkit.train(scenes, out="run", **TINY)
    with pytest.raises(abpkit.AbpError, match="its own DATA"):
        abpkit.train("run/recovered", out="run", overwrite=True, **TINY)
    with FileLock("run/.lock"), pytest.raises(abpkit.AbpError, match="another run"):
        abpkit.train(scenes, out="run", overwrite=True, **TINY)
    assert Path("run/model.safetensors").read_bytes() == before
    abpkit.train(scenes, out="run", overwrite=True, **TINY)
    assert abpkit.info("run")["obs"] == "full"
    assert not Path("run/recovered").exists()


def test_a_full_disk_or_divergence_leaves_the_last_checkpoint(scenes, monkeypatch):
    abpkit.train(scenes, out="run", **TINY)
    before = Path("run/model.safetensors").read_bytes()
    wild = {"model": "linear", "preset": "paper", "step_size": 10, "epochs": 20}
    with pytest.raises(abpkit.AbpError, match="diverged"):
        abpkit.train(out="run", overwrite=True, **wild)

    def fail(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(abpkit.AbpError, match="No space left"):
        abpkit.train(scenes, out="run", overwrite=True, seed=1, **TINY)
    assert Path("run/model.safetensors").read_bytes() == before
    assert not list(Path("run").glob("*partial*"))


SAVING_IN_TURN = """
import itertools, os
print("started", flush=True)
for run in itertools.cycle("ab"):
    os.link(f"{run}/model.safetensors", "draft")
    os.replace("draft", "live")
"""


@pytest.fixture
def live(scenes):
    """Two runs of different sizes, whose checkpoints keep taking each other's place."""
    for out, latent_dim in (("a", 3), ("b", 6)):
        abpkit.train(scenes, out=out, **TINY | {"latent_dim": latent_dim})
    shutil.copy("a/model.safetensors", "live")
    with subprocess.Popen([sys.executable, "-c", SAVING_IN_TURN], stdout=subprocess.PIPE) as saver:
        saver.stdout.readline()
        yield "live"
        saver.kill()


def test_a_checkpoint_can_be_read_while_its_run_saves(live):
    latents = [core(abpkit.load(run)).latents for run in "ab"]
    for _ in range(30):
        assert abpkit.info(live)["latent_dim"] in (3, 6)
        loaded = core(abpkit.load(live)).latents
        assert any(loaded.equal(whole) for whole in latents)


def test_bad_checkpoints_are_named(run):
    file = run / "model.safetensors"
    with safe_open(file, "pt") as opened:
        metadata = opened.metadata()
    Path("short").write_bytes(file.read_bytes()[:-9])
    save_file({"x": torch.zeros(1)}, "foreign")
    save_file({"x": torch.zeros(1)}, "hollow", metadata)
    save_file(load_file(file), "newer", metadata | {"format_version": "99"})
    save_file({"names": torch.zeros(1).to(torch.float8_e4m3fn)}, "odd", metadata)
    causes = {
        "short": "cut short",
        "odd": "damaged",
        "foreign": "not an abpkit checkpoint",
        "hollow": "damaged",
        "newer": "Upgrade",
        "absent": "no checkpoint",
    }
    for name, cause in causes.items():
        with pytest.raises(abpkit.AbpError, match=f"{name}: .*{cause}"):
            abpkit.load(name)


def metadata(folder):
    with safe_open(f"{folder}/model.safetensors", "pt") as opened:
        return json.loads(opened.metadata()["settings"]) | json.loads(opened.metadata()["record"])


def holds(new, old):
    """Whether all of some JSON is in a later version of it, which may have more keys."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    if isinstance(old, list) and len(new) == len(old):
        return all(map(holds, new.values() if isinstance(new, dict) else new, old))
    return new == old


OPTIONS = {field.name for kind in all_kinds() for field in fields(kind.options)}
RELEASED = sorted(ROOT.glob("tests/released/format*.zip"))


def test_every_format_has_a_checkpoint_of_every_model():
    wanted = {f"format{n + 1}-{model}" for n in range(FORMAT_VERSION) for model in MODELS}
    wanted |= {f"format{n}-{model}" for n in range(4, FORMAT_VERSION + 1) for model in KINDS}
    wanted.remove("format4-timeseries")
    assert wanted <= {archive.stem for archive in RELEASED}


@pytest.mark.parametrize("archive", RELEASED, ids=lambda archive: archive.stem)
def test_a_released_checkpoint_opens_whole_and_resumes(archive):
    shutil.unpack_archive(archive, "run")
    arrays, tensors = np.load("run/arrays.npz"), load_file("run/model.safetensors")
    model = abpkit.load("run", device="cpu")
    held = load_file(model.save("again"))
    if "local.counts" in tensors:  # The one mixture of scans became one for each channel.
        tensors["mixtures.weights"] = tensors.pop("local.counts")[None]
        for name in ("means", "covariances"):
            tensors[f"mixtures.{name}"] = tensors.pop(f"local.{name}").transpose(0, 1)
    assert [name for name in tensors.keys() & held if not held[name].equal(tensors[name])] == []
    # Only stand-ins for parts that the kind never had are left out.
    dropped = {name: tensors[name].tolist() for name in tensors.keys() - held}
    assert all(value in ([], 1.0, False) for value in dropped.values()), dropped
    before, after = metadata("run"), metadata("again")
    for old, new in {"network": "generator", "altered": "augmented"}.items():
        before |= {new: before.pop(old)} if old in before else {}
    if "tv_strength" in before:
        before["peer_strength"] = before.pop("tv_strength")
    if archive.stem.startswith("format4") and archive.stem.endswith(
        "table"
    ):  # It was stored, and never used.
        before["spread"] = 1.0
    if "facts" in before:
        before["schema"] = before.pop("facts")
    assert holds(after.pop("schema"), before.pop("schema"))
    # Until format 6, a checkpoint also had the options of other kinds, which it never read.
    assert before.keys() - after.keys() <= OPTIONS - vars(model._run.options).keys()
    assert {name: before[name] for name in before.keys() & after}.items() <= after.items()
    generator = core(model).generator.eval()
    generator.autocast = False
    with torch.no_grad():
        outputs = generator(core(model).latents[:2])
    np.testing.assert_allclose(outputs, arrays["outputs"], rtol=1e-4, atol=1e-5)
    assert abpkit.evaluate("run").mae > 0
    assert (
        archive.stem.endswith(("grid", "scan", "timeseries"))
        or np.isfinite(abpkit.synthesize("run").values).all()
    )
    if not archive.stem.endswith(("grid", "timeseries")):
        model._run.settings = model._run.settings.changed(inference_steps=3, averaged_steps=3)
    if "recovered" in arrays:  # What the release itself made of its data.
        recovered = abpkit.infer("run", arrays["data"]).recovered
        assert np.abs(recovered - arrays["recovered"]).mean() < 0.01 * np.std(arrays["data"])
    obs = "masked:p0.3" if archive.stem.endswith("detail") else None
    assert np.isfinite(abpkit.infer(model, arrays["data"], obs=obs, samples=2).spread).all()

    epochs = model._run.settings.epochs + 2
    assert np.isfinite(
        abpkit.train(arrays["data"], out="run", resume=True, epochs=epochs).recovered
    ).all()
    assert [abpkit.info("run")[key] for key in ("epochs", "format_version")] == [
        epochs,
        FORMAT_VERSION,
    ]
