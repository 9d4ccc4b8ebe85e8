"""`evaluate`: score a trained model beside its peers."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import torch

from abpkit.api import checkpoints
from abpkit.api.inferring import open_model, read_new
from abpkit.api.inputs import Condition, Data, Inputs, Values
from abpkit.api.inspecting import Checkpoint, load
from abpkit.api.parts import AnyObs
from abpkit.api.recovering import Recoveries
from abpkit.api.report.call import Call, spelled
from abpkit.api.report.page import Page, checked_path
from abpkit.api.trained import Model
from abpkit.methods.settings import check_ranges, misplaced
from abpkit.methods.validating import split_of
from abpkit.network.marginal import Marginal
from abpkit.network.method import NetworkMethod
from abpkit.runtime.config import Config, configurable
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.notes import Notes
from abpkit.runtime.packages import needing_packages
from abpkit.runtime.progress import Progress, Reporter, silent
from abpkit.validation.calibration import Calibration, Misses
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence
from abpkit.validation.scoring import HELD_BACK
from abpkit.validation.verdict import Rivals
from abpkit.validation.withholding import SHARE_OF_AN_EXAMPLE

WIDE_GAP = 2.0  # In nats.


@configurable()
@torch.no_grad()
@needing_packages()
def evaluate(
    checkpoint: Checkpoint,
    data: Data | None = None,
    *,
    mask: Values | None = None,
    acquisition: Values | None = None,
    condition: Condition | None = None,
    obs: AnyObs | None = None,
    likelihood: bool = False,
    temperatures: int | None = None,
    seed: int = 0,
    report: str | os.PathLike[str] | None = None,
    device: str = "auto",
    backend: str = "auto",
    on_progress: Reporter = silent,
    config: Config | None = None,
) -> Evaluation:
    """Score a model beside a simple baseline: on `data`, or else on what it was trained on.

    Where damage is real, so that there are no originals, some observed values are held back.
    The arguments are as for `infer`. A `report` shows fills too, so all of `data` is then filled.

    With `likelihood`, a network's scores have log p(Y) too, by annealed importance sampling. It
    takes 200 to 2,000 `temperatures` by default, and fewer for more data.

    Examples:
        >>> import abpkit, numpy as np
        >>> rows = np.arange(20.0)[:, None] * [2, 3]
        >>> run = abpkit.train(rows, model="table", latent_dim=1)
        >>> abpkit.evaluate(run.model, rows + 0.5, obs="masked:p0.2").on
        'hidden values'
    """
    page_path = checked_path(report)
    inputs = Inputs.of(data, mask, acquisition, condition=condition)
    options = {"obs": obs, "seed": seed, "condition": spelled(condition)}
    options |= {"likelihood": likelihood or None, "temperatures": temperatures}
    call = Call("evaluate", inputs.source, options, checkpoint)
    if temperatures is not None and not likelihood:
        raise AbpError("--temperatures: they are those of --likelihood. Give that too.")
    notes = Notes()
    if data is None:
        for name in ("obs", "condition", "likelihood"):
            if options[name] is not None:
                raise AbpError(f"--{name}: it applies to new data. Give DATA too, or leave it out.")
        scores = _of_training(checkpoint)
        if page_path:
            Page(call, load(checkpoint, device="cpu")._run, scores, notes).write(page_path)
        return scores
    check_ranges(seed=seed, temperatures=temperatures)
    with notes.taken():
        method = open_model(checkpoint, obs, device, backend)._method
        recoveries = Recoveries(method, *read_new(method, inputs, obs, seed), seed)
        marginal = _marginal(recoveries, temperatures) if likelihood else None
        judged, evidence = _on_withheld(recoveries, on_progress, with_evidence=bool(page_path))
        scores = judged if judged and not page_path else recoveries.recover(on_progress, judged)
        if marginal:
            scores = _with_likelihood(scores, marginal, on_progress)
    if page_path:
        Page(call, method.run, scores, notes, recoveries, evidence).write(page_path)
    return scores


def _marginal(recoveries: Recoveries, temperatures: int | None) -> Marginal:
    method = recoveries.method
    if not isinstance(method, NetworkMethod):
        raise misplaced("likelihood", method.run.settings.model)
    return Marginal(method.network, recoveries.problem, recoveries.seed, temperatures)


def _with_likelihood(scores: Evaluation, marginal: Marginal, report: Reporter) -> Evaluation:
    each = marginal.log_likelihoods(lambda done: report(Progress("annealing", done)))
    gap = marginal.gap()
    if gap > WIDE_GAP:
        warnings.warn(
            f"--likelihood: on simulated data, it may be {gap:.3g} nats too low. "
            f"Raise --temperatures from {marginal.n_temperatures:,}.",
            AbpWarning,
            stacklevel=1,
        )
    return replace(scores, log_likelihood=float(each.double().mean()), log_likelihood_gap=gap)


def _of_training(checkpoint: Checkpoint) -> Evaluation:
    known = (
        checkpoint._run
        if isinstance(checkpoint, Model)
        else checkpoints.read_header(Path(checkpoint))
    )
    if not known.record.evaluation:
        raise AbpError(
            f"{checkpoint}: this run has not finished, so it has no scores. "
            "Finish it with abp train --resume, or give DATA."
        )
    return Evaluation(**known.record.evaluation)


def _on_withheld(
    recoveries: Recoveries, report: Reporter, with_evidence: bool
) -> tuple[Evaluation | None, Evidence | None]:
    """The scores and the evidence, unless there are originals or nothing can be withheld."""
    method = recoveries.method
    problem = recoveries.problem
    record = method.run.record
    share = 0 if problem.observation.simulates else SHARE_OF_AN_EXAMPLE
    split = split_of(method.run, method.problem, problem, share, recoveries.seed)
    judge = split.judge
    if judge is None:
        return None, None
    if problem.store.matches(record.fingerprint):
        # W has learned from these values, so only those that training withheld can judge it.
        if record.evaluation.get("on") == HELD_BACK:
            return Evaluation(**record.evaluation), None
        warnings.warn("The model was trained on DATA, so its scores flatter it.", AbpWarning, 1)
    recover = method.recover(split.shown, recoveries.seed, trained=False)
    estimate = recover(judge.rows, lambda done: report(Progress("inferring", done)))
    rivals = Rivals.of(split.shown.peers, judge)
    calibration = method.run.calibration
    best = rivals.best.peer
    # A peer that fills an example from the others is not used on new data.
    uses_peer = calibration.peer_won and calibration.peer == best.name and not best.needs_all
    in_use = Calibration(peer_won=uses_peer)
    ratios, channels = torch.empty(0), torch.empty(0, dtype=torch.long)
    if with_evidence or problem.metric.variables:
        misses = Misses.of(judge, estimate)
        channels = misses.channels
        is_unscaled = estimate.spread is None and estimate.expected_error is not None
        scales = calibration.spreads(estimate.mean.shape[1])[channels] if is_unscaled else 1.0
        ratios = misses.ratios(scales)
    result = replace(estimate, mean=rivals.result(estimate.mean, in_use))
    scores = recoveries.counted(rivals.score(result, in_use, ratios, channels))
    return scores, Evidence.of(judge, estimate, rivals.errors, ratios) if with_evidence else None
