"""How fast abpkit is. Every figure is a ratio of runs in this one invocation.

With a GPU it compares the fused kernels with their twins and with torch.compile instead.
"""

import argparse
import os
import platform
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

import abpkit
import fused
import growth
import picture_sets
import plain
from abpkit.runtime.devices import choose_runtime
from common import print_table
from timing import interleaved, row, seconds

Rows = Iterator[dict[str, str]]
SIDE = 4096  # Of the matrices that give the machine's rate.
FACES, UNSEEN = 1000, 300
LANGEVIN_STEPS = (0.05, 0.035, 0.025, 0.018, 0.013, 0.009)


def _signed(pictures: np.ndarray) -> torch.Tensor:
    return (torch.from_numpy(pictures).movedim(-1, 1) / 127.5 - 1).contiguous()


def paper_epoch(data: Path | None, scratch: Path) -> Rows:
    pictures, runtime = picture_sets.built_in(data)[: plain.BATCH], choose_runtime()
    placed = _signed(pictures).to(runtime.device)
    # Where bfloat16 is emulated, autocast would only slow the baseline down.
    autocast = runtime.bfloat16 or runtime.device.type == "cuda"
    simple, compiled = plain.Trainer(placed), plain.Stage(placed, True, autocast)
    kind = torch.bfloat16 if runtime.bfloat16 else torch.float32
    matrix = torch.randn(SIDE, SIDE, dtype=kind, device=runtime.device)
    for warming in (simple, compiled, compiled):
        warming.epoch(steps=2)

    def ours() -> float:
        abpkit.train(pictures, preset="paper", epochs=1, out=scratch / "paper", overwrite=True)
        return abpkit.info(scratch / "paper")["seconds"]

    times = interleaved(
        {
            "ours": ours,
            "plain": partial(seconds, simple.epoch),
            "compiled": partial(seconds, compiled.epoch),
            "product": lambda: min(seconds(lambda: matrix @ matrix) for _ in range(2)),
        }
    )
    work, speed = "An epoch of `--preset paper`", 1 / times["ours"]
    yield row(work, "Plain fp32 PyTorch", f"{speed * times['plain']:.2f}×")
    beside = f"torch.compile {'with autocast' if autocast else 'in fp32'}"
    yield row("The same", beside, f"{speed * times['compiled']:.2f}×")
    share = plain.operations(len(pictures)) * speed / (2 * SIDE**3 / times["product"])
    yield row("The same", "The large matrix-multiply rate", f"{share:.0%}")


def _langevin_error(generator: torch.nn.Module, truth: torch.Tensor, step: float) -> float:
    """Infer as the paper does, and return the mean absolute error."""
    found = []
    for part in truth.split(plain.BATCH):

        def energy(latents: torch.Tensor, part: torch.Tensor = part) -> torch.Tensor:
            return (2 * generator(latents) - 1 - part).square().sum() / (2 * plain.SIGMA**2)

        start = torch.randn(len(part), plain.LATENT_DIM)
        found.append(generator(plain.langevin(energy, start, 300, step)).clamp(0, 1))
    return float((torch.cat(found) - (truth + 1) / 2).abs().nan_to_num(1).mean())


def inference(data: Path, scratch: Path) -> Rows:
    seen, unseen = np.split(picture_sets.faces(data, 0, FACES + UNSEEN), [FACES])
    abpkit.train(seen, minutes=1.5, out=scratch / "whole")
    model, errors = abpkit.load(scratch / "whole"), {}
    generator = abpkit.load(scratch / "whole")._run.model.generator
    generator.requires_grad_(False).autocast = False
    # The paper's step of 0.05 diverges on this network, so Langevin gets the one that suits it.
    step = min(LANGEVIN_STEPS, key=partial(_langevin_error, generator, _signed(seen[:32])))

    def ours() -> None:
        errors["ours"] = np.abs(abpkit.infer(model, unseen).recovered - unseen / 255).mean()

    def papers() -> None:
        errors["paper"] = _langevin_error(generator, _signed(unseen), step)

    times = interleaved({job.__name__: partial(seconds, job) for job in (ours, papers)})
    measured = f"{times['papers'] / times['ours']:.1f}×"
    measured += f", at {errors['ours']:.4f} beside {errors['paper']:.4f}"
    beside = f"300 Langevin steps of {step}"
    yield row("`infer` on 300 faces", beside, measured)


PARTS = {
    "epoch": paper_epoch,
    "infer": inference,
    "pictures": growth.pictures,
    "texture": growth.texture,
    "kernels": fused.kernels,
}
NEED_FACES = {"infer"}


def measure(names: list[str], data: Path | None) -> Rows:
    with tempfile.TemporaryDirectory(dir=os.environ.get("ABP_CACHE")) as scratch:
        for name in names:
            torch.manual_seed(0)
            yield from PARTS[name](data, Path(scratch))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="a folder that holds celeba/")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="some parts alone")
    given, gpu = parser.parse_args(), torch.cuda.is_available()
    names = given.only or (["kernels", "epoch"] if gpu else list(PARTS))
    if given.data is None and NEED_FACES.intersection(names):
        print("The row on faces is left out. For that, give DATA=FOLDER.")
        names = [name for name in names if name not in NEED_FACES]
    machine = torch.cuda.get_device_name() if gpu else platform.machine()
    print(
        f"abpkit {abpkit.__version__}, torch {torch.__version__}: {machine}, {choose_runtime()}, "
        f"{torch.get_num_threads()} threads\n"
    )
    print_table(measure(names, given.data))
