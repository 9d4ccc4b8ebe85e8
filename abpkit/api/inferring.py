"""`infer` and `evaluate`: a trained model meets new DATA."""

import json
import os
import warnings
from functools import partial
from pathlib import Path

import safetensors.torch
import torch

from abpkit import checkpoint as checkpoints
from abpkit.api.dataset import Data, Dataset, read_dataset, to_source
from abpkit.api.inspecting import Checkpoint, load
from abpkit.api.recovering import preview, recover_all
from abpkit.api.results import Result
from abpkit.data.store import Store
from abpkit.media.base import Request, numbered
from abpkit.media.sheets import save_picture
from abpkit.model.model import Model, prepare_observation
from abpkit.model.observation import GaussianLikelihood, Observation
from abpkit.model.registry import Registry
from abpkit.recipes.settings import check_ranges
from abpkit.recovery.evaluation import Evaluation, Scorer
from abpkit.recovery.holdout import SHARE_OF_AN_EXAMPLE, hold_back
from abpkit.recovery.recoverer import Recoverer
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.files import check_writable, make_folder, replacing
from abpkit.runtime.progress import Progress, Reporter, silent
from abpkit.runtime.seeds import stream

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
    if len(set(paths)) < len(paths):
        raise AbpError(
            f"{out}: a result would have the name of --samples' own files. "
            "Rename whatever in DATA is called preview, spread or samples."
        )
    taken = [path for path in paths if path.exists()]
    if taken and not (out / LATENTS_FILE).exists():
        raise AbpError(f"{taken[0]}: a result would replace this file. Choose another --out.")
    make_folder(out)


def _read(model: Model, data: Data, obs: str | None, seed: int) -> tuple[Recoverer, Dataset, Store]:
    observation, record = _observation(model, obs), model.record
    request = Request(model.settings, observation.sensor, record.shape, record.facts)
    dataset = read_dataset(to_source(data), request, observation.spec)
    store = dataset.measure(observation, stream(seed, "new damage")).to(model.runtime.device)
    return Recoverer(model, observation, observation.is_complete(store), seed), dataset, store


@torch.no_grad()
def infer(
    checkpoint: Checkpoint,
    data: Data,
    *,
    obs: str | None = None,
    samples: int = 0,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    device: str = "auto",
    backend: str = "auto",
    on_progress: Reporter = silent,
) -> Result:
    """Infer the latents of new data, and recover what it lacks.

    `obs` is by default the one that the model was trained with. `samples` asks for so many
    plausible completions too, and their spread. Without `out`, nothing is written.
    """
    check_ranges(seed=seed, samples=samples)
    if out is not None:
        check_writable(Path(out))
    model = load(checkpoint, device=device, backend=backend)
    recoverer, dataset, store = _read(model, data, obs, seed)
    if samples and recoverer.complete:
        raise AbpError(
            "--samples: at the model's size, nothing is missing from DATA. "
            "Leave it out, or give --obs."
        )
    signals, paths, folder = dataset.signals, [], Path(out or "")
    numbers = [folder / "samples" / number for number in numbered(samples)]
    if out is not None:
        for place in [folder, *numbers, folder / "spread"] if samples else [folder]:
            paths += signals.paths(place)
        paths += [folder / "preview.png"] * bool(samples)
        paths.append(folder / LATENTS_FILE)
        _check_free(paths, signals.files, folder)

    outcome = recover_all(recoverer, dataset, store, on_progress, draws=samples)
    observed, latents = recoverer.observation.kept(store), outcome.latents.contiguous()
    if out is not None:
        with replacing(paths[-1]) as draft:
            names = {"names": json.dumps(signals.names)}
            draft.write_bytes(safetensors.torch.save({"latents": latents}, names))
        signals.save(outcome.signals, observed, folder)
        for place, completion in zip(numbers, outcome.completions, strict=True):
            signals.save(completion, observed, place)
        if samples:
            signals.save_spread(outcome.spread, observed, folder / "spread")
            save_picture(preview(recoverer, dataset, store, outcome, {}), folder / "preview.png")
    return Result(
        model,
        signals.names,
        latents.numpy(),
        outcome.evaluation,
        paths,
        partial(signals.restore, outcome.signals, observed),
        [partial(signals.restore, completion, observed) for completion in outcome.completions],
        partial(signals.restore_spread, outcome.spread, observed) if samples else None,
    )


@torch.no_grad()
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
    """Score a model beside a simple baseline: on `data`, or else on what it was trained on.

    Where damage is real, so that there are no originals, some observed values are held back.
    """
    if data is not None:
        check_ranges(seed=seed)
        model = load(checkpoint, device=device, backend=backend)
        return _evaluate_on(*_read(model, data, obs, seed), on_progress)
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


def _evaluate_on(
    recoverer: Recoverer, dataset: Dataset, store: Store, report: Reporter
) -> Evaluation:
    model, observation, record = recoverer.model, recoverer.observation, recoverer.model.record
    rng, held = stream(recoverer.seed, "held back"), None
    if not observation.sensor.simulates:
        held = hold_back(model, observation, store, SHARE_OF_AN_EXAMPLE, rng)
    if held is None:
        return recover_all(recoverer, dataset, store, report).evaluation
    if store.matches(record.fingerprint):
        # W has learned from these values, so only those that training held back can judge it.
        if record.evaluation.get("on") == "held-back values":
            return Evaluation(**record.evaluation)
        warnings.warn("The model was trained on DATA, so its scores flatter it.", AbpWarning, 1)

    def tick(done: float) -> None:
        report(Progress("inferring", done))

    shown = held.remaining(store)
    rows, truth, scorer = held.rows, held.values(store), Scorer(model, observation.sensor, shown)
    scorer.add_held_back(shown[rows], recoverer(shown[rows], tick=tick), truth)
    return scorer.result()
