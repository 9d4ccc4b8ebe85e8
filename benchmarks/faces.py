"""Fréchet distance on DINOv2 features, between 1,000 samples and 1,000 unseen pictures.

The first 1,000 faces train each method, and the next 1,000 are the unseen ones. Nearest is
the mean distance to the nearest training face: root mean square in pixels, and in those features.
"""

from collections.abc import Iterator
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional
from transformers import AutoModel

import abpkit
import dcgan
import picture_sets
from common import options, print_table

COUNT, LATENT_DIM = 1000, 100
IMAGENET_MEAN, IMAGENET_SPREAD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
# A narrow one, which takes many more steps in the same time, and the published width and rate.
DCGANS = {"DCGAN, a quarter as wide": (16, 1e-3), "DCGAN": (64, 2e-4)}


@torch.no_grad()
def features(pictures: Tensor, side: int = 224) -> Tensor:
    network, found = AutoModel.from_pretrained("facebook/dinov2-small").eval(), []
    for batch in pictures.split(10):
        batch = ((batch.clamp(0, 1) * 255).round() / 255 - IMAGENET_MEAN) / IMAGENET_SPREAD
        batch = functional.interpolate(batch.movedim(-1, 1), side, mode="bicubic")
        found.append(network(pixel_values=batch).pooler_output)
    return torch.cat(found).double()


def frechet_distance(first: Tensor, second: Tensor) -> float:
    left, right = first.T.cov(), second.T.cov()
    overlap = torch.linalg.eigvals(left @ right).real.clamp(min=0).sqrt().sum()
    return float(
        (first.mean(0) - second.mean(0)).square().sum() + (left + right).trace() - 2 * overlap
    )


def pca_samples(pictures: Tensor) -> Tensor:
    mean = pictures.mean(0)
    _, spread, basis = torch.linalg.svd((pictures - mean).flatten(1), full_matrices=False)
    scores = torch.randn(COUNT, LATENT_DIM, generator=torch.Generator().manual_seed(0))
    rows = scores * spread[:LATENT_DIM] / len(pictures) ** 0.5 @ basis[:LATENT_DIM]
    return mean + rows.view(-1, *mean.shape)


def contenders(pictures: Tensor, minutes: float, out: Path) -> Iterator[tuple[str, Tensor]]:
    run = abpkit.train(
        pictures, minutes=minutes, detail="examples", out=out / "faces", overwrite=True
    )
    for name, plain in (("abpkit", True), ("With --detail examples", False)):
        yield name, torch.from_numpy(abpkit.synthesize(run.model, count=COUNT, plain=plain).values)
    yield "PCA", pca_samples(pictures)
    for name, (width, rate) in DCGANS.items():
        samples, steps = dcgan.train_and_sample(
            pictures.movedim(-1, 1), minutes, COUNT, width, rate
        )
        yield f"{name} ({steps} steps)", samples.movedim(1, -1)


def measure(data: Path, minutes: float, out: Path) -> Iterator[dict[str, object]]:
    seen, unseen = (torch.from_numpy(picture_sets.faces(data, 0, 2 * COUNT)) / 255).split(COUNT)
    of_seen, of_unseen = features(seen), features(unseen)

    def row(name: str, pictures: Tensor, own: Tensor, others: Tensor) -> dict[str, object]:
        pixels = torch.cdist(pictures.flatten(1), seen.flatten(1)) / seen[0].numel() ** 0.5
        nearest = f"{pixels.amin(1).mean():.3f} / {torch.cdist(own, of_seen).amin(1).mean():.1f}"
        distance = round(frechet_distance(own, others))
        return {"Method": name, "Distance": distance, "Nearest": nearest}

    yield row("Unseen faces, beside the training ones", unseen, of_unseen, of_seen)
    for name, samples in contenders(seen, minutes, out):
        sheet = samples[:64].clamp(0, 1).unflatten(0, (8, 8)).transpose(1, 2).reshape(512, 512, 3)
        Image.fromarray((255 * sheet).byte().numpy()).save(out / f"{name}.png")
        yield row(name, samples, features(samples), of_unseen)


if __name__ == "__main__":
    given = options(__doc__, "a folder that holds celeba/")
    print_table(measure(given.data[0], given.minutes or 5, given.out))
