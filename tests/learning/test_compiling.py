"""`--compile`: a step is one graph, and does what the usual step does."""

import numpy as np
import pytest
import torch
from torch._dynamo.backends.debugging import aot_eager
from torch.testing import assert_close

import abpkit
from abpkit import core
from abpkit.kinds.objects.example import draw_scenes
from abpkit.kinds.scans.example import heads
from abpkit.kinds.tables.example import parcels
from abpkit.kinds.vectors.example import readings
from abpkit.runtime import graphs
from helpers import tiny

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training failed"),
    pytest.mark.filterwarnings("error:--compile"),
    pytest.mark.usefixtures("brief"),
]
ROWS = readings(32, 5, np.random.default_rng(0))
SCENES = draw_scenes(4, 8, np.random.default_rng(0))
JOBS = {
    model: (tiny(model)[0], tiny(model)[1] | {"model": model})
    for model in ("texture", "sound", "dynamic")
}
JOBS |= {
    "object": (SCENES, {"size": 8, "epochs": 24, "batch_size": 4}),
    "paper": (SCENES, {"size": 8, "preset": "paper", "steps": 1}),
    "vector": (ROWS, {"model": "vector", "sampler": "langevin", "steps": 3, "batch_size": 16}),
    "table": (parcels(30, np.random.default_rng(0)), {"generator": "vector", "sampler": "mala"}),
    "scan": (
        heads(2, 16, np.random.default_rng(0)),
        {"obs": "fourier:simulate=2", "generator": "coarse"},
    ),
}


@pytest.fixture
def replays(monkeypatch):
    """How often each compiled graph has run. All of PyTorch's compiler runs but its last stage."""
    counts = []

    def backend(graph, inputs):
        place = len(counts)
        counts.append(0)
        compiled = aot_eager(graph, inputs)

        def run(*tensors):
            counts[place] += 1
            return compiled(*tensors)

        return run

    monkeypatch.setattr(graphs, "BACKEND", backend)
    return counts


def learned(data, **options):
    options = {"obs": "masked:p0.3", "latent_dim": 2, "epochs": 8} | options
    return abpkit.train(data, **options).model._run.model.state_dict()


@pytest.mark.parametrize("job", JOBS)
def test_a_replayed_graph_learns_what_the_usual_step_does(job, replays):
    data, options = JOBS[job]
    assert_close(
        learned(data, compile=True, **options), learned(data, **options), atol=2e-3, rtol=2e-3
    )
    assert len(replays) <= 2  # A prior has another form once it is fitted.
    assert sum(replays) >= 5


def test_minibatches_of_two_sizes_need_only_one_graph(replays):
    learned(ROWS[:31], model="linear", sampler="langevin", batch_size=16, compile=True)
    assert len(replays) == 1


def test_the_real_compiler_learns_the_same():
    options = {"model": "linear", "sampler": "langevin", "epochs": 12}
    assert_close(
        learned(ROWS, compile=True, **options), learned(ROWS, **options), atol=2e-3, rtol=2e-3
    )


def test_a_machine_with_no_compiler_gets_a_warning_and_the_usual_step(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    options = {"model": "linear", "sampler": "langevin", "latent_dim": 3, "device": "cpu"}
    with (
        torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",)}),
        pytest.warns(abpkit.AbpWarning, match=r"--compile: it fails here \(.*[Cc]ompiler"),
    ):
        fallen_back = learned(ROWS, compile=True, **options)
    assert_close(fallen_back, learned(ROWS, **options))


class Wary(core.Langevin):
    def step(self, posterior, state, rng):
        assert float(state.z.abs().max()) < 1e6
        return super().step(posterior, state, rng)


class Drawing(core.Sampler):
    def step(self, posterior, state, rng):
        return core.State(state.z + 0.01 * torch.randn(state.z.shape, generator=rng)), core.Info()


@pytest.mark.parametrize("sampler", [Wary(0.1), Drawing(0.1)], ids=repr)
def test_a_part_that_cannot_be_replayed_gets_a_warning_and_the_usual_step(sampler, replays):
    with pytest.warns(abpkit.AbpWarning, match="--compile: it fails here"):
        fallen_back = learned(ROWS, model="linear", sampler=sampler, compile=True)
    assert not replays
    assert fallen_back["latents"].isfinite().all()


@pytest.mark.parametrize("model", ["table", "timeseries"])
def test_a_model_that_takes_exact_steps_says_that_it_has_nothing_to_compile(model):
    with pytest.warns(abpkit.AbpWarning, match="--compile: .* has no use for it"):
        abpkit.train(ROWS, model=model, epochs=1, compile=True)
