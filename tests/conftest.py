import os

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from PIL import Image
from typer.testing import CliRunner

import abpkit
from abpkit.cli import app
from abpkit.kinds.objects.example import draw_scenes
from shortening import shorten

# Triton reads this when it is imported. With a GPU, the same tests run the compiled kernels.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=["explicit", "generate"],  # To shrink a failure that trains would take minutes.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded_in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _fewer_draws():
    """These fixed costs suit a run of minutes, and would be most of a tiny one's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("abpkit.api.recovering.PREVIEW_DRAWS", 1)
        # With bfloat16, results would differ from one processor to the next.
        patch.setattr("abpkit.runtime.devices._cpu_has_bfloat16", lambda: False)
        patch.setattr("abpkit.inference.curvature.PROBES", 64)
        patch.setattr("abpkit.kinds.tables.ensemble.MAX_ENSEMBLE", 8)
        yield


@pytest.fixture
def brief(monkeypatch):
    shorten(monkeypatch)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def scenes():
    """[24, 16, 16, 3] bytes."""
    return draw_scenes(24, 16, np.random.default_rng(1))


@pytest.fixture
def folder(tmp_path, scenes):
    (tmp_path / "pictures").mkdir()
    for index, pixels in enumerate(scenes[:6]):
        Image.fromarray(pixels).save(tmp_path / "pictures" / f"p{index}.png")
    return tmp_path / "pictures"


@pytest.fixture(scope="session")
def run(tmp_path_factory, scenes):
    """A finished run folder, trained on whole pictures. Do not change it."""
    out = tmp_path_factory.mktemp("run")
    abpkit.train(scenes, size=16, latent_dim=4, epochs=150, out=out)
    return out


@pytest.fixture
def abp():
    def invoke(*arguments):
        return CliRunner().invoke(app, [str(part) for part in arguments], catch_exceptions=False)

    return invoke
