"""One function for each kind of cell in the tables. Each returns its figures by name.

A pair is mean absolute error and PSNR. Only the data, the budget and d are given to abpkit.
"""

from pathlib import Path

import numpy as np
import torch

import abpkit
import picture_sets
import simple_methods as simple
from abpkit.runtime.seeds import stream
from abpkit_plugins.observations.masked import Masked

OCCLUDED, FEW, UNSEEN = 9700, 1000, 300
INPAINTED = 1000  # Biharmonic inpainting takes minutes for each thousand.
COMPLETIONS = 20
HALF_WIDTH = 1.645  # Of a 90% interval, in standard deviations.


def _train(pictures: np.ndarray, out: Path, minutes: float, **options) -> abpkit.Result:
    begun = (out / "model.safetensors").exists()
    return abpkit.train(
        pictures, minutes=minutes, out=out, resume=begun, overwrite=not begun, **options
    )


def _figures(scores: abpkit.Evaluation) -> dict:
    return {
        "abpkit": [scores.mae, scores.psnr],
        "f(Z) alone": [scores.generator_mae, scores.generator_psnr],
        scores.baseline: [scores.baseline_mae, scores.baseline_psnr],
    }


def _hidden(result: abpkit.Result, truth: np.ndarray, mask: str, label: str) -> np.ndarray:
    """[count, H, W]: the mask that abpkit drew, so that a baseline gets the very same one."""
    pictures = torch.from_numpy(truth).movedim(-1, 1)
    hidden = ~Masked(mask).measure(pictures, stream(0, label)).mask[:, 0].numpy()
    np.testing.assert_allclose(result.recovered[: len(truth)][~hidden], truth[~hidden], atol=1e-6)
    return hidden


def occlusion(data: Path, out: Path, minutes: float, mask: str) -> dict:
    """Experiment 5, and its two other tasks."""
    faces = picture_sets.faces(data, 0, OCCLUDED + UNSEEN)
    run = _train(faces[:OCCLUDED], out, minutes, obs=f"masked:{mask}")
    abpkit.synthesize(run.model, size=512, out=out / "samples.png")
    truth = faces[:INPAINTED] / np.float32(255)
    hidden = _hidden(run, truth, mask, "damage")
    figures = _figures(run.evaluation) | {
        "abpkit, first 1,000": simple.scores(run.recovered[:INPAINTED], truth, hidden),
        "Biharmonic, first 1,000": simple.scores(simple.biharmonic(truth, hidden), truth, hidden),
    }

    new = abpkit.infer(run.model, faces[OCCLUDED:], samples=COMPLETIONS)
    truth = faces[OCCLUDED:] / np.float32(255)
    inside = np.abs(new.recovered - truth) <= HALF_WIDTH * new.spread
    return figures | {
        "abpkit, 300 unseen": [new.evaluation.mae, new.evaluation.psnr],
        "Unseen over training": f"{new.evaluation.mae / run.evaluation.mae - 1:+.1%}",
        "90% intervals cover": f"{inside[_hidden(new, truth, mask, 'new damage')].mean():.1%}",
    }


def projections(data: Path, out: Path, minutes: float, latent_dim: int) -> dict:
    """Experiment 6."""
    faces = picture_sets.faces(data, 0, FEW)
    run = _train(faces, out, minutes, obs="projected:k1000", latent_dim=latent_dim)
    return _figures(run.evaluation)


def reconstruction(data: Path, out: Path, minutes: float, latent_dim: int) -> dict:
    """Experiment 7."""
    return _reconstruction(picture_sets.faces(data, 0, FEW + UNSEEN), out, minutes, latent_dim)


def avatars(data: Path, out: Path, minutes: float, latent_dim: int) -> dict:
    """The same on drawings that are nearly linear."""
    return _reconstruction(picture_sets.avatars(FEW + UNSEEN), out, minutes, latent_dim)


def _reconstruction(pictures: np.ndarray, out: Path, minutes: float, latent_dim: int) -> dict:
    run = _train(pictures[:FEW], out, minutes, latent_dim=latent_dim)
    seen, unseen = np.split(pictures / np.float32(255), [FEW])
    return {
        "abpkit, f(Z)": simple.scores(abpkit.infer(run.model, pictures[FEW:]).recovered, unseen),
        "PCA": simple.scores(simple.pca_reconstruction(seen, unseen, latent_dim), unseen),
    }


def other_pictures(data: Path, out: Path, minutes: float, name: str, mask: str) -> dict:
    """Whether the gains carry over to one of `picture_sets`."""
    pictures = getattr(picture_sets, name)(data)
    run, truth = _train(pictures, out, minutes, obs=f"masked:{mask}"), pictures / np.float32(255)
    hidden = _hidden(run, truth, mask, "damage")
    inpainted, ours = simple.biharmonic(truth, hidden), _figures(run.evaluation)
    return {name: ours[name] for name in ("abpkit", "f(Z) alone")} | {
        "Biharmonic": simple.scores(inpainted, truth, hidden),
        "PCA": simple.pca_completion(inpainted, truth, hidden),
    }
