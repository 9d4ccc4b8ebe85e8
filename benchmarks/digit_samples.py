"""Samples of digits, judged by a classifier: do they obey a condition, and which prior is best?"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

import abpkit
from common import options, print_table
from digit_set import LATENT_DIM, SIDE, TRAINING, classifier, decoder, digits

SAMPLES = 1000
UNSEEN = slice(TRAINING.stop, None)


class Conditional(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.decoder = decoder(LATENT_DIM + 10)

    def forward(self, z: Tensor, label: Tensor) -> Tensor:
        return self.decoder(torch.cat([z, label], 1))


def pictures(rows: slice) -> Tensor:
    return digits()[0][rows].view(-1, SIDE, SIDE)


def trained(minutes: float, **given: object) -> abpkit.Result:
    usual = {"obs": "bernoulli", "latent_dim": LATENT_DIM, "size": SIDE, "minutes": minutes}
    return abpkit.train(pictures(TRAINING), **usual | given)


def sampled(run: abpkit.Result, sheet: Path, **order: object) -> Tensor:
    values = abpkit.synthesize(run.model, **order).values[..., 0]
    tiles = values[:200].reshape(10, 20, SIDE, SIDE).swapaxes(1, 2).reshape(10 * SIDE, -1)
    Image.fromarray(np.uint8(255 * tiles)).save(sheet)
    return torch.from_numpy(values).flatten(1)


def frechet_distance(pixels: Tensor) -> float:
    """From the unseen digits, in the classifier's last hidden layer."""
    ours, real = (classifier()[:-1](x).double() for x in (pixels, digits()[0][UNSEEN]))
    first, second = ours.T.cov(), real.T.cov()
    shared = torch.linalg.eigvals(first @ second).real.clamp(min=0).sqrt().sum()
    apart = (ours.mean(0) - real.mean(0)).square().sum()
    return float(apart + first.trace() + second.trace() - 2 * shared)


def share(found: object, truth: Tensor) -> str:
    return f"{(torch.as_tensor(found) == truth).float().mean():.1%}"


def conditions(minutes: float, out: Path) -> Iterator[dict[str, object]]:
    truth = digits()[1]
    wanted = torch.arange(SAMPLES) % 10
    for name in ("The perceptron", "The default"):
        for labelled in (TRAINING.stop, TRAINING.stop // 10):
            labels = truth[TRAINING].clone()
            labels[labelled:] = -1
            own = {"generator": Conditional(), "prior": "gaussian"} if "perceptron" in name else {}
            run = trained(minutes, condition=labels, **own)
            samples = sampled(run, out / f"{name[4:]}-{labelled}.png", condition=wanted)
            z = torch.randn(SAMPLES, LATENT_DIM, generator=torch.Generator().manual_seed(0))
            plain = torch.from_numpy(run.model.decode(z, wanted)).flatten(1)
            new = abpkit.infer(run.model, pictures(UNSEEN)[:200])
            missing = slice(labelled, TRAINING.stop)
            yield {
                "Generator": name,
                "Labels": f"{labelled:,}",
                "Samples agree": share(classifier()(samples).argmax(1), wanted),
                "With Z from N(0, I)": share(classifier()(plain).argmax(1), wanted),
                "Missing labels right": share(run.condition[missing], truth[missing])
                if labelled < TRAINING.stop
                else "",
                "New digits' labels right": share(new.condition, truth[UNSEEN][:200]),
            }


def priors(minutes: float, out: Path) -> Iterator[dict[str, object]]:
    def row(name: str, pixels: Tensor) -> dict[str, object]:
        confidence = classifier()(pixels).softmax(1).amax(1).mean()
        distance = f"{frechet_distance(pixels):.1f}"
        return {"Prior": name, "Fréchet distance": distance, "Confidence": float(confidence)}

    for prior in ("gaussian", "energy", "mixture"):
        run = trained(minutes, generator=decoder(), prior=prior)
        yield row(prior, sampled(run, out / f"{prior}.png", count=SAMPLES))
    yield row("Real training digits", digits()[0][:SAMPLES])


if __name__ == "__main__":
    given = options(__doc__)
    given.out.mkdir(parents=True, exist_ok=True)
    right = share(classifier()(digits()[0][UNSEEN]).argmax(1), digits()[1][UNSEEN])
    print(f"The classifier is right on {right} of unseen digits.")
    print_table(conditions(given.minutes or 0.5, given.out))
    print_table(priors(given.minutes or 0.5, given.out))
