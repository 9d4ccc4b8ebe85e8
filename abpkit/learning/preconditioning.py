"""Keep Z standardised and its step well scaled, without changing any f(Z)."""

import torch

from abpkit.inference.curvature import diagonal_bound, gauss_newton
from abpkit.model.model import Model, Record
from abpkit.model.prior import Prior
from abpkit.runtime.errors import AbpError

INTERVAL = (50, 200)  # Steps between calibrations: few while the network changes fast.
_SHRINKAGE = 0.6
_LEAST_VARIANCE = 0.1  # With fewer examples than dimensions, some directions have none.


def calibration_is_due(record: Record) -> bool:
    interval = min(max(record.step // 3, INTERVAL[0]), INTERVAL[1])
    return record.calibrated_at is None or record.step - record.calibrated_at >= interval


def check_finite(model: Model) -> None:
    """Stop a run that has diverged."""
    if not all(tensor.isfinite().all() for tensor in model.state_dict().values()):
        raise _diverged(model)


def _diverged(model: Model) -> AbpError:
    return AbpError(
        f"Training diverged by step {model.record.step}. "
        "Lower --learning-rate or --step-size, or raise --sigma."
    )


def calibrate(model: Model) -> None:
    """Whiten Z, and turn it so that the curvature is diagonal (parameter expansion)."""
    record, prior, team = model.record, model.prior, model.share.team
    probes = team.stream(model.settings.seed, "probe", record.step)
    matrix = team.sum(gauss_newton(model, model.observation, probes)) / team.size
    if not (matrix.isfinite().all() and model.latents.isfinite().all()):
        raise _diverged(model)
    if model.settings.altered and record.calibrated_at is not None:
        # Noise in so few probes makes some directions look flat, and Z would overshoot in them.
        # The frame is still nearly right from last time, so its diagonal is the surer part.
        matrix = matrix.lerp(matrix.diagonal().diag(), _SHRINKAGE)
    record.calibrated_at = record.step
    if not prior.learns_online and type(prior).gradient is not Prior.gradient:
        # A fixed prior of its own shape would mean something else in another frame.
        model.curvature.copy_(diagonal_bound(matrix))
        return

    vectors = model.generator.interior(model.latents).movedim(1, -1).flatten(0, -2).double()
    count = int(team.sum(torch.tensor(len(vectors))))
    mean = team.sum(vectors.sum(0)) / count
    vectors -= mean
    variance, axes = torch.linalg.eigh(team.sum(vectors.T @ vectors) / count)
    root = (axes * variance.clamp(min=_LEAST_VARIANCE).sqrt()).T
    curvature, turn = torch.linalg.eigh(root @ matrix.double() @ root.T)
    # Unlike processors might give an eigenvector opposite signs.
    basis = team.follow((turn.flip(1).T @ root).cpu()).to(root.device)
    standard = (model.latents.movedim(1, -1) - mean.float()) @ basis.inverse().float()
    model.latents.copy_(standard.movedim(-1, 1))
    model.curvature.copy_(curvature.flip(0).clamp(min=0))
    model.generator.reframe(mean.float(), basis.float())
    if prior.learns_online:
        model.fit_prior()
