"""What someone with damaged pictures would try first. Pictures are [count, H, W, channels]."""

import numpy as np
import torch
from skimage.restoration import inpaint_biharmonic

PCA_RANKS = (3, 10, 30, 100)
PCA_ROUNDS = 20


def scores(estimates: np.ndarray, truth: np.ndarray, hidden: np.ndarray | None = None) -> list:
    """Mean absolute error and PSNR, on the hidden pixels if there are any."""
    errors = np.clip(estimates, 0, 1) - truth
    errors = errors if hidden is None else errors[hidden]
    return [float(np.abs(errors).mean()), float(-10 * np.log10(np.square(errors).mean()))]


def biharmonic(pictures: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    pairs = zip(pictures * ~hidden[..., None], hidden, strict=True)
    return np.stack([inpaint_biharmonic(*pair, channel_axis=-1) for pair in pairs])


def pca_completion(start: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> list:
    """The scores of iterative PCA from a first fill. It gets the rank and the round that are best
    against the originals, which no user could choose."""
    first = torch.from_numpy(start).float().flatten(1)
    gaps = torch.from_numpy(hidden)[..., None].expand(start.shape).flatten(1)
    found = []
    torch.manual_seed(0)
    for rank in PCA_RANKS:
        rows = first
        for _ in range(PCA_ROUNDS):
            mean = rows.mean(0)
            left, spread, right = torch.svd_lowrank(rows - mean, rank)
            rows = first.where(~gaps, mean + left * spread @ right.T)
            found.append(scores(rows.view(start.shape).numpy(), truth, hidden))
    return [min(error for error, _ in found), max(psnr for _, psnr in found)]


def pca_reconstruction(training: np.ndarray, unseen: np.ndarray, rank: int) -> np.ndarray:
    rows, new = (part.reshape(len(part), -1) for part in (training, unseen))
    mean = rows.mean(0)
    basis = np.linalg.svd(rows - mean, full_matrices=False)[2][:rank]
    return (mean + (new - mean) @ basis.T @ basis).reshape(unseen.shape)
