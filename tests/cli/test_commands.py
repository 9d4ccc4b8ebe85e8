"""The command, as a user types it."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image

import abpkit
from abpkit_plugins.formats.picture import Picture

TINY = ("--size", 16, "--latent-dim", 3, "--epochs", 3)


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "abpkit", "train", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "latent-dim" in result.stdout
    assert "typer" in result.stderr
    assert "torch" not in result.stderr


@pytest.mark.usefixtures("brief")
def test_the_main_job_in_an_empty_folder(abp):
    result = abp("train", "--model", "object", "--obs", "masked:p0.9", *TINY[:4], "--epochs", 1)
    assert "built-in example" in result.stderr
    assert "training (generator) 100%" in result.stderr
    assert "\x1b" not in result.output
    assert len(list(Path("ckpt/recovered").iterdir())) == 1000
    assert json.loads(Path("ckpt/metrics.jsonl").read_text().splitlines()[-1])["epoch"] == 1
    for name in ("samples.png", "samples2.png"):
        assert "sheet" in abp("synthesize", "ckpt", "--size", 448).stderr
        assert Image.open(name).size == (448, 448)
    assert "Gaussian-process interpolation" in abp("evaluate", "ckpt").stdout


@pytest.mark.parametrize("model", ["texture", "sound", "dynamic", "linear", "vector"])
@pytest.mark.usefixtures("brief")
def test_every_model_has_a_built_in_example(abp, model):
    assert "built-in example" in abp("train", "--model", model, "--epochs", 1).stderr
    assert abpkit.info("ckpt")["model"] == model


def test_json_leaves_only_json_on_stdout(abp, folder):
    def report(*arguments):
        return json.loads(abp(*arguments, "--json").stdout)

    trained = report("train", folder, "--obs", "masked:m5", *TINY)
    assert report("evaluate", "ckpt") == trained["evaluation"]
    assert (
        report("evaluate", "ckpt/model.safetensors", folder, "--obs", "full")["baseline"] == "PCA"
    )
    assert report("infer", "ckpt", folder, "--out", "new")["paths"][0] == str(Path("new/p0.png"))
    assert report("synthesize", "ckpt", "--interpolate", "p0", "p1")["shape"] == [9, 16, 16, 3]
    assert len(report("synthesize", "ckpt", "--count", 3, "--out", "each")["paths"]) == 3
    assert report("info", "ckpt")["shape"] == [16, 16, 3]
    assert {"full", "masked", "gaussian", "layered", "csv"} <= {
        entry["name"] for entry in report("plugins")
    }


def test_version(abp):
    assert abp("--version").stdout == f"abpkit {abpkit.__version__}\n"


MISTAKES = {
    "train [bold]nowhere": "[bold]nowhere: there is no such file or folder",
    "train empty": "empty: this folder has no pictures",
    "train pictures --obs masked:": "malformed",
    "train pictures --obs masked:q3": "masked:p0.9",
    "train pictures --obs masked:p90": "between 0 and 1",
    "train pictures --obs masked:m65": "does not fit",
    "train pictures --obs masked:alpha": "no picture has any transparency",
    "train pictures --obs maskd:p0.9": "Did you mean 'masked'? Installed: bernoulli,",
    "train pictures --prior nope": "Installed: energy, gaussian,",
    "train pictures --sampler nuts": "langevin",
    "train pictures --model sound": "reads sounds, not pictures",
    "train pictures --size 999": "--size",
    "train pictures --size big": "N or WxH",
    "train pictures --epochs 0": "--epochs",
    "train pictures --minutes nan": "--minutes",
    "train pictures --out pictures/p0.png": "--out",
    "train pictures --out pictures/p0.png/run": "p0.png: it is not a folder",
    "train pictures --generator nope": "Installed: coarse, dynamic, layered",
    "train pictures --generator sound": "--generator sound: its Z is a field",
    "train --model vector --generator layered": "--generator layered: it makes pictures",
    "train --model texture --generator layered": "its Z is a vector",
    "train pictures --device cuda:x": "--device: 'cuda:x' is unknown",
    "train pictures --prior var": "--model object are not a sequence",
    "train pictures --prior patches": "--model object is no field",
    "train pictures --obs projected:k9+bernoulli": "not discrete",
    "train --model sound --obs bernoulli": "--model sound is not discrete",
    "train --model vector --obs masked:m3": "--model vector has no squares",
    "train --obs projected:matrix=S.npy": "Give them as DATA",
    "train --model sound --size 64": "--size: it does not go with --model sound",
    "infer RUN pictures/p0.png --out others": "would replace this file",
    "synthesize RUN --seconds 3": "--seconds: it does not go with --model object",
    "synthesize RUN --grid 9": "--latent-dim 2",
    "synthesize RUN --interpolate 0 1 2": "2 or 4",
    "synthesize RUN --out x.wav": "does not write .wav",
    "synthesize RUN --size 100000": "limit",
    "infer RUN pictures --out pictures": "replace DATA",
    "infer RUN pictures --obs bernoulli": "Train a model with this --obs",
    "evaluate nowhere": "no checkpoint",
}
if not torch.cuda.is_available():
    MISTAKES["train pictures --device cuda"] = "no GPU"


@pytest.mark.parametrize("command", MISTAKES)
def test_a_mistake_gets_a_short_clear_error(abp, folder, run, command):
    Path("empty").mkdir()
    shutil.copytree(folder, "others")
    result = abp(*(run if word == "RUN" else word for word in command.split()))
    assert result.exit_code == 1
    assert result.stdout == ""
    assert MISTAKES[command] in result.stderr.splitlines()[-1]
    assert not Path("ckpt").exists()


def test_a_generator_is_chosen_by_name(abp, folder):
    assert abp("train", folder, "--generator", "linear", *TINY).exit_code == 0
    assert abpkit.info("ckpt")["generator"] == "linear"
    assert abp("synthesize", "ckpt").exit_code == 0
    listed = [line.split()[:2] for line in abp("plugins").stdout.splitlines()]
    assert ["--generator", "linear"] in listed
    assert ["DATA", "npy"] in listed


def test_a_plugin_refuses_after_one_file_is_read(abp, folder, monkeypatch):
    files, read = [], Picture.read
    monkeypatch.setattr(Picture, "read", lambda self, path: files.append(path) or read(self, path))
    assert "does not fit" in abp("train", folder, "--obs", "masked:m65").stderr
    assert len(files) == 1


@pytest.mark.parametrize(
    "command", ["", "fill", "train", "infer", "synthesize", "evaluate", "info", "plugins"]
)
def test_help_is_plain_and_ends_with_examples(abp, command):
    text = abp(*command.split(), "--help").stdout
    assert text.isascii()
    assert "<bool>" not in text
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"\w-\n", text)
    assert all(line.strip().startswith(f"abp {command}") for line in text.splitlines()[-2:])


def test_train_picks_the_model_for_a_file_that_is_no_picture(abp):
    Path("rows.csv").write_text("a,b\n1,5\n,2\n3,4\n9,1\n")
    assert "Chose --model table" in abp("train", "rows.csv", "--epochs", 1).stderr
    assert "The table model, from 4 examples" in abp("info", "ckpt").stdout
