"""`infer` and `evaluate`: a trained model meets new DATA."""

import json
import os
from functools import partial
from pathlib import Path

import safetensors.torch
import torch

from abpkit import checkpoint as checkpoints
from abpkit.api.inspecting import Checkpoint, load
from abpkit.api.results import Result
from abpkit.baselines import simple_fill
from abpkit.dataset import Data, read_dataset, to_source
from abpkit.errors import AbpError
from abpkit.evaluation import Evaluation, score
from abpkit.files import make_folder, replacing
from abpkit.media.base import Request
from abpkit.model import Model, prepare_observation
from abpkit.observation import GaussianLikelihood, Observation
from abpkit.progress import Reporter, silent
from abpkit.randomness import stream
from abpkit.recovery import recover_new_data
from abpkit.registry import Registry
from abpkit.settings import check_ranges

LATENTS_FILE = "latents.safetensors"


def _observation(model: Model, spec: str | None) -> Observation:
    """The observation model for new data. Noise that the spec does not name stays as learned."""
    trained = model.observation
    if spec is None:
        return trained
    observation = Registry().observation(spec)
    prepare_observation(observation, model.settings, model.record.shape)
    model.adopt(observation)
    model.set_noise(observation)
    kinds = (GaussianLikelihood, type(trained.likelihood))
    direct = observation.sensor.direct and trained.sensor.direct
    unnamed = type(observation.likelihood) is GaussianLikelihood
    alike = observation.likelihood.logits == trained.likelihood.logits
    if direct and type(observation.likelihood) in kinds and (unnamed or alike):
        observation.likelihood = trained.likelihood
    elif not alike:
        raise AbpError(
            f"--obs {spec}: it needs another kind of output than this model, trained with "
            f"{trained.spec}, gives. Train a model with this --obs."
        )
    return observation


def _check_free(paths: list[Path], inputs: list[Path], out: Path) -> None:
    """Earlier results, which their latents mark, may be replaced. Nothing else may."""
    if {path.resolve() for path in paths} & {file.resolve() for file in inputs}:
        raise AbpError(f"{out}: the results would replace DATA itself. Choose another --out.")
    taken = [path for path in paths if path.exists()]
    if taken and not (out / LATENTS_FILE).exists():
        raise AbpError(f"{taken[0]}: a result would replace this file. Choose another --out.")
    make_folder(out)


@torch.no_grad()
def infer(
    checkpoint: Checkpoint,
    data: Data,
    *,
    obs: str | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    device: str = "auto",
    backend: str = "auto",
    on_progress: Reporter = silent,
) -> Result:
    """Infer the latents of new data, and recover what it lacks.

    `obs` is by default the one that the model was trained with. Without `out`, nothing is written.
    """
    check_ranges(seed=seed)
    model = load(checkpoint, device=device, backend=backend)
    observation, record = _observation(model, obs), model.record
    request = Request(model.settings, observation.sensor, record.shape, record.facts)
    dataset = read_dataset(to_source(data), request, observation.spec)
    signals, device_used = dataset.signals, model.runtime.device
    measurements = dataset.measure(observation, stream(seed, "new damage")).to(device_used)
    paths = [] if out is None else [*signals.paths(Path(out)), Path(out, LATENTS_FILE)]
    if out is not None:
        _check_free(paths, signals.files, Path(out))

    recovery = recover_new_data(model, observation, measurements, seed, on_progress)
    originals = dataset.originals(observation)
    originals = None if originals is None else originals.to(device_used)
    filled = simple_fill(model, observation.sensor, measurements)
    evaluation = score(model, observation.sensor, measurements, originals, recovery, filled)

    results, latents = recovery.signals.cpu(), recovery.latents.cpu().contiguous()
    observed = observation.kept(measurements)
    if out is not None:
        with replacing(paths[-1]) as draft:
            names = {"names": json.dumps(signals.names)}
            draft.write_bytes(safetensors.torch.save({"latents": latents}, names))
        signals.save(results, observed, Path(out))
    restore = partial(signals.restore, results, observed)
    return Result(model, signals.names, latents.numpy(), evaluation, paths, restore)


def evaluate(
    checkpoint: Checkpoint,
    data: Data | None = None,
    *,
    obs: str | None = None,
    seed: int = 0,
    device: str = "auto",
    backend: str = "auto",
    on_progress: Reporter = silent,
) -> Evaluation:
    """Score a model beside a simple baseline: on `data`, or else on what it was trained on."""
    if data is not None:
        model = load(checkpoint, device=device, backend=backend)
        return infer(model, data, obs=obs, seed=seed, on_progress=on_progress).evaluation
    if obs is not None:
        raise AbpError("--obs: it applies to new data. Give DATA too, or leave it out.")
    known = (
        checkpoint if isinstance(checkpoint, Model) else checkpoints.read_header(Path(checkpoint))
    )
    if not known.record.evaluation:
        raise AbpError(
            f"{checkpoint}: this run has not finished, so it has no scores. "
            "Finish it with abp train --resume, or give DATA."
        )
    return Evaluation(**known.record.evaluation)
