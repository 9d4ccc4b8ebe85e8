"""`infer`: a trained model meets new DATA."""

import copy
import os
from pathlib import Path
from typing import Any

import torch

from abpkit.api import checkpoints
from abpkit.api.dataset import Dataset, read_dataset, with_conditions
from abpkit.api.inputs import Condition, Data, Inputs, Values
from abpkit.api.inspecting import Checkpoint, load
from abpkit.api.parts import AnyObs
from abpkit.api.recovering import Recoveries
from abpkit.api.report.call import Call, spelled
from abpkit.api.report.page import Page, checked_path
from abpkit.api.results import Result
from abpkit.api.run_folder import LABELS_FILE
from abpkit.api.setting_up import prepare_observation, request_for, with_gaps
from abpkit.api.steering import Latents, Steering
from abpkit.api.trained import Model
from abpkit.kinds import kind_of
from abpkit.media.base import numbered
from abpkit.media.sheets import save_picture
from abpkit.methods.kind import FINDS_GAPS
from abpkit.methods.method import Method
from abpkit.methods.run import Run
from abpkit.methods.settings import check_ranges
from abpkit.model.functions import FunctionSensor
from abpkit.model.likelihood import DefaultLikelihood
from abpkit.model.observation import Observation
from abpkit.model.registry import Registry, is_spec, pieces
from abpkit.network.method import NetworkMethod
from abpkit.runtime.config import Config, configurable
from abpkit.runtime.errors import AbpError
from abpkit.runtime.files import check_writable, make_folder
from abpkit.runtime.ledger import Ledger, files_in
from abpkit.runtime.notes import Notes
from abpkit.runtime.packages import needing_packages
from abpkit.runtime.progress import Reporter, silent
from abpkit.validation.problem import Problem

LATENTS_FILE = "latents.safetensors"


def open_model(checkpoint: Checkpoint, obs: AnyObs | None, device: str, backend: str) -> Model:
    """Open a model. If its checkpoint lacks its `obs`, an object here is taken to be that."""
    is_file = not isinstance(checkpoint, Model)
    lacks = is_file and "obs" in checkpoints.read_header(Path(str(checkpoint))).record.objects
    again = obs if lacks and not is_spec(obs or "") else None
    return load(checkpoint, obs=again, device=device, backend=backend)


def _observation(run: Run, obs: AnyObs | None, inputs: Inputs) -> Observation:
    """The observation model for new data. Noise that `obs` does not name stays as learned."""
    trained = run.model.observation
    registry = Registry()
    if obs is None:
        sensor = trained.sensor
        takes_nan = sensor.finds_gaps or (sensor.simulates and sensor.direct)
        unheeded = inputs.is_masked or (inputs.has_gaps and not takes_nan)
        obs = FINDS_GAPS if unheeded and not sensor.reads_measurements else None
    elif inputs.has_gaps:
        obs = with_gaps(obs, registry)
    if obs is None or (not is_spec(obs) and pieces(obs) == trained.given):
        return trained
    observation = registry.observation(obs)
    if isinstance(observation.sensor, FunctionSensor):
        observation.sensor.span = run.schema.span
    if observation.likelihood.logits != trained.likelihood.logits and not _keeps_noise(
        observation, trained
    ):
        raise AbpError(
            f"--obs {observation.spec}: it needs another kind of output than this model, trained "
            f"with {trained.spec}, gives. Train a model with this --obs."
        )
    return observation


def _keeps_noise(observation: Observation, trained: Observation) -> bool:
    new = observation.likelihood
    old = trained.likelihood
    named_again = type(new) is type(old) and new.logits == old.logits and is_spec(observation.given)
    direct = observation.sensor.direct and trained.sensor.direct
    return direct and (isinstance(new, DefaultLikelihood) or named_again)


def read_new(
    method: Method, inputs: Inputs, obs: AnyObs | None, seed: int
) -> tuple[Dataset, Problem]:
    run = method.run
    inputs = inputs.for_medium(run.medium, run.settings.missing)
    observation = _observation(run, obs, inputs)
    trained = run.model.observation
    request = request_for(run)
    damage = (seed, "new damage")
    dataset = read_dataset(inputs, run.medium, request, observation, damage)
    dataset.signals.warn_of_doubts()
    if inputs.conditions and not run.record.conditioning:
        raise AbpError("--condition: the model was trained without one. Leave it out.")
    dataset = with_conditions(dataset, inputs.conditions, run.record.conditioning)
    if observation is trained:
        if run.record.measured and dataset.acquisition(torch.arange(1)) is None:
            raise AbpError("acquisition=: the model was trained with one. Give DATA's too.")
        store = dataset.measure()
    else:
        prepare_observation(dataset, kind_of(run), run.settings)
        if keeps_noise := _keeps_noise(observation, trained):
            simulates = observation.likelihood.simulates
            observation.likelihood = trained.likelihood
            if simulates != trained.likelihood.simulates:
                observation.likelihood = copy.deepcopy(trained.likelihood)
                observation.likelihood.simulates = simulates
        store = dataset.measure()
        observation.place(run.model.runtime)
        if not keeps_noise:
            observation.start_noise(run.settings.sigma, run.outline.unit)
    return dataset, method.problem(store.to(run.model.runtime.device), observation)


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


@configurable()
@torch.no_grad()
@needing_packages()
def infer(
    checkpoint: Checkpoint,
    data: Data,
    *,
    mask: Values | None = None,
    acquisition: Values | None = None,
    condition: Condition | None = None,
    obs: AnyObs | None = None,
    samples: int = 0,
    start: str | None = None,
    steps: int | None = None,
    temperature: float | None = None,
    particles: int | None = None,
    restarts: int | None = None,
    latents: Latents | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    device: str = "auto",
    backend: str = "auto",
    on_progress: Reporter = silent,
    config: Config | None = None,
) -> Result:
    """Infer the latents of new data, and recover what it lacks.

    Args:
        checkpoint: A `Model`, a run folder or a .safetensors file.
        obs: By default, the one that the model was trained with.
        samples: Also draw so many plausible completions, and give their spread. For a network,
            the result has as many `latent_draws`, and DATA may be whole.
        start: "warm" starts near a training example's Z, and "prior" from N(0, I).
        steps: Take just so many steps of the sampler. By default, whole data gets the posterior's
            mode, unless `start`, `steps` or `temperature` asks for a chain.
        latents: The Z to start from.
        out: The folder for results. Without it, nothing is written.

    The other arguments are as for `train`.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1)
        >>> abpkit.infer(run.model, np.array([[20.0, np.nan]])).recovered.round().tolist()
        [[20.0, 30.0]]
    """
    check_ranges(seed=seed, samples=samples)
    if out is not None:
        check_writable(Path(out))
    page_path = checked_path(report)
    inputs = Inputs.of(data, mask, acquisition, condition=condition)
    steering = Steering(start, steps, temperature, particles, restarts, latents)
    notes = Notes()
    with notes.taken():
        model = open_model(checkpoint, obs, device, backend)
        dataset, problem = read_new(model._method, inputs, obs, seed)
    method = steering.applied_to(model._method, problem)
    if samples and problem.complete and not isinstance(method, NetworkMethod):
        raise AbpError(
            "--samples: at the model's size, nothing is missing from DATA. "
            "Leave it out, or give --obs."
        )
    recoveries = Recoveries(method, dataset, problem, seed, draws=samples)
    signals = dataset.signals
    inferred = recoveries.inferred
    observed = recoveries.observed
    paths = []
    folder = Path(out or "")
    places = [folder, *(folder / "samples" / number for number in numbered(samples))]
    if out is not None:
        paths = [path for place in places for path in signals.paths(place, observed is not None)]
        paths += [*signals.paths(folder / "spread", False), folder / "preview.png"] * bool(samples)
        paths += [folder / LABELS_FILE] * inferred.has_new_labels
        paths.append(folder / LATENTS_FILE)
        _check_free(paths, signals.files, folder)

    method.model.moves.zero_()
    evaluation = recoveries.recover(on_progress)
    history = inferred.statistics()
    if out is not None:
        inferred.save_latents(paths[-1], signals.names, samples)
        if inferred.has_new_labels:
            inferred.save_labels(folder / LABELS_FILE, signals.names)
        for place, stack in zip(places, [recoveries.signals, *recoveries.completions], strict=True):
            signals.save(stack, observed, place)
        if samples:
            signals.save_spread(recoveries.spread, observed, folder / "spread")
            save_picture(recoveries.preview(with_samples=False), folder / "preview.png")
        drawn = [file for name in ("samples", "spread") for file in files_in(folder / name)]
        # Results for other DATA may gather in one folder, so only the draws are renewed.
        new = [x for x in paths if x.relative_to(folder).parts[0] in ("samples", "spread")]
        Ledger(folder / "samples").renew(new, drawn)
    options = {"obs": obs, "samples": samples or None, "seed": seed} | steering.given
    options |= {"condition": spelled(condition), "latents": spelled(latents)}
    call = Call("infer", inputs.source, options, checkpoint)
    page = Page(call, method.run, evaluation, notes, recoveries, history=history)
    if page_path and page.try_to_write(page_path):
        paths.append(page_path)
    return recoveries.result(model, evaluation, paths, page.html)


@torch.no_grad()
def fill_with(model: Model, data: Data, seed: int, draws: bool) -> Any:
    """DATA as it was given, with its posterior mean in the gaps, or else one draw."""
    dataset, problem = read_new(model._method, Inputs.of(data), None, seed)
    recoveries = Recoveries(model._method, dataset, problem, seed, draws=int(draws))
    recoveries.recover(silent)
    results = recoveries.completions[0] if draws else recoveries.signals
    return dataset.signals.as_given(results, recoveries.observed)
