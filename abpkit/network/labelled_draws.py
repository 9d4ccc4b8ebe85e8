"""Draws of Z that suit a label.

Z is inferred under one prior for all labels, yet each label's examples fill only a part of it.
Elsewhere f makes a blend of several labels. So samples take Z from where their label's lie.
"""

import copy

import torch
from torch import Tensor

from abpkit.model.model import GenerativeModel
from abpkit.model.prior import overrides

SPREAD = 0.8  # Draws stay a little nearer their label's mean than its examples, where f is surer.


def suited_to_labels(
    model: GenerativeModel, draws: Tensor, labels: Tensor, rng: torch.Generator
) -> Tensor:
    """In place of some `draws` from the prior, as many that suit these one-hot labels.

    A two-stage prior is fitted again to each label's latents. Any other's draws are moved to them.
    """
    assert model.conditions is not None
    inferred = model.latents[: len(model.conditions)].cpu()
    of_examples = model.conditions.argmax(1).cpu()
    wanted = labels.argmax(1).cpu()
    is_two_stage = overrides(model.prior, "fit") and not overrides(model.prior, "energy")
    suited = draws.cpu().clone()
    for label in wanted.unique():
        rows = wanted == label
        own = inferred[of_examples == label]
        if is_two_stage and len(own) > inferred.shape[1]:
            prior = copy.deepcopy(model.prior).cpu()
            prior.fit(own, model.curvature.cpu())
            suited[rows] = prior.sample(suited[rows].shape, rng)
        elif len(own):
            suited[rows] = _moved(suited[rows], inferred, own)
    return suited.to(draws)


def _moved(draws: Tensor, everyone: Tensor, own: Tensor) -> Tensor:
    """The draws, mapped from the mean and covariance of `everyone` towards those of `own`."""
    count, width = own.shape
    overall = everyone.T.cov(correction=0).view(width, width)
    # Fewer examples than factors cannot tell a covariance, so they lean on everyone's.
    covariance = overall.lerp(own.T.cov(correction=0).view(width, width), count / (count + width))
    standard = (draws - everyone.mean(0)) @ _power(overall, -0.5)
    return own.mean(0) + SPREAD * standard @ _power(covariance, 0.5)


def _power(covariance: Tensor, exponent: float) -> Tensor:
    variances, axes = torch.linalg.eigh(covariance)
    raised: Tensor = axes * variances.clamp(min=0.01).pow(exponent) @ axes.T
    return raised
