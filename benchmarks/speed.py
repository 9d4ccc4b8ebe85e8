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
from abpkit.runtime import choose_runtime
from common import print_table
from timing import interleaved, row, seconds

Rows = Iterator[dict[str, str]]
SIDE = 4096  # Of the matrices that give the machine's rate.
FACES, UNSEEN = 1000, 300
BUDGETS = (0.05, 0.25, 0.75, 1.5, 3, 6)  # In minutes. Each is a fresh run.
PAPER_RECONSTRUCTION, PAPER_OCCLUSION = 0.0549, 0.0771


def _signed(pictures: np.ndarray) -> torch.Tensor:
    return (torch.from_numpy(pictures).movedim(-1, 1) / 127.5 - 1).contiguous()


def paper_epoch(data: Path | None, scratch: Path) -> Rows:
    pictures, runtime = picture_sets.built_in(data)[: plain.BATCH], choose_runtime()
    placed = _signed(pictures).to(runtime.device)
    # Where bfloat16 is emulated, autocast would only slow the baseline down.
    autocast = runtime.bfloat16 or runtime.device.type == "cuda"
    simple, compiled = plain.Trainer(placed), plain.Trainer(placed, True, autocast)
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
    target = "2.7×" if runtime.bfloat16 else "1.05×"
    yield row(work, "Plain fp32 PyTorch", f"{speed * times['plain']:.2f}×", target)
    beside = f"torch.compile {'with autocast' if autocast else 'in fp32'}"
    yield row("The same", beside, f"{speed * times['compiled']:.2f}×", "1.2×")
    share = plain.operations(len(pictures)) * speed / (2 * SIDE**3 / times["product"])
    yield row("The same", "The large matrix-multiply rate", f"{share:.0%}", "85%")


def _folder(data: Path, start: int, stop: int, place: Path) -> Path:
    place.mkdir(exist_ok=True)
    for file in sorted(data.glob("celeba/*.jpg"))[start:stop]:
        (place / file.name).write_bytes(file.read_bytes())
    return place


def time_to_the_paper(data: Path, scratch: Path) -> Rows:
    seen = _folder(data, 0, FACES, scratch / "seen")
    unseen = _folder(data, FACES, FACES + UNSEEN, scratch / "unseen")
    train = partial(abpkit.train, seen, fit="stretch", overwrite=True)
    paper = plain.EPOCHS * seconds(plain.Trainer(_signed(picture_sets.faces(data, 0, FACES))).epoch)

    def reconstruct(minutes: float, errors: dict[str, float]) -> None:
        model = train(minutes=minutes, out=scratch / "whole").model
        errors["(experiment 7, d = 100)"] = abpkit.infer(model, unseen).evaluation.mae

    def recover(minutes: float, errors: dict[str, float]) -> None:
        scores = train(obs="masked:p0.9", minutes=minutes, out=scratch / "damaged").evaluation
        errors["(P.9)"], errors["(P.9) with f(Z) alone"] = scores.mae, scores.generator_mae

    for job, goal in ((reconstruct, PAPER_RECONSTRUCTION), (recover, PAPER_OCCLUSION)):
        errors, reached = {}, {}
        for minutes in BUDGETS:
            took = seconds(partial(job, minutes, errors))
            for name in (name for name, error in errors.items() if error <= goal):
                reached.setdefault(name, f"1/{paper / took:,.0f}, at {errors[name]:.4f}")
            if len(reached) == len(errors):
                break
        for name, error in errors.items():
            measured = reached.get(name, f"Not reached: {error:.4f}")
            yield row(f"Time to {goal} {name}", "600 plain epochs", measured, "1/1,000")


def inference(data: Path, scratch: Path) -> Rows:
    faces = picture_sets.faces(data, 0, FACES + UNSEEN)
    if not (scratch / "whole").exists():
        abpkit.train(faces[:FACES], minutes=1, out=scratch / "whole")
    model, errors = abpkit.load(scratch / "whole"), {}
    generator, truth = abpkit.load(scratch / "whole").generator, _signed(faces[FACES:])
    generator.requires_grad_(False).autocast = False

    def ours() -> None:
        errors["ours"] = np.abs(abpkit.infer(model, faces[FACES:]).recovered - faces[FACES:] / 255)

    def papers() -> None:
        found = []
        for part in truth.split(plain.BATCH):

            def energy(latents: torch.Tensor, part: torch.Tensor = part) -> torch.Tensor:
                return (2 * generator(latents) - 1 - part).square().sum() / (2 * plain.SIGMA**2)

            start = torch.randn(len(part), plain.LATENT_DIM)
            found.append(generator(plain.langevin(energy, start, 300, 0.05)).clamp(0, 1))
        errors["paper"] = (torch.cat(found) - (truth + 1) / 2).abs()

    times = interleaved({job.__name__: partial(seconds, job) for job in (ours, papers)}, rounds=2)
    measured = f"{times['papers'] / times['ours']:.1f}×"
    measured += f", at {errors['ours'].mean():.4f} beside {errors['paper'].mean():.4f}"
    yield row("`infer` on 300 faces", "300 Langevin steps", measured, "10×, no higher error")


PARTS = {
    "epoch": paper_epoch,
    "target": time_to_the_paper,
    "infer": inference,
    "pictures": growth.pictures,
    "texture": growth.texture,
    "kernels": fused.kernels,
}
NEED_FACES = {"target", "infer"}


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
        print("The rows on faces are left out. For those, give DATA=FOLDER.")
        names = [name for name in names if name not in NEED_FACES]
    machine = torch.cuda.get_device_name() if gpu else platform.machine()
    print(
        f"abpkit {abpkit.__version__}, torch {torch.__version__}: {machine}, {choose_runtime()}, "
        f"{torch.get_num_threads()} threads\n"
    )
    print_table(measure(names, given.data))
