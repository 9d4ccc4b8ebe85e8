"""What each process does in `test_a_run_goes_from_one_process_to_three_and_back`."""

import pytest
import torch
from torch import distributed

import abpkit
from own_parts import Poisson, Rolled, Scaled, perceptron

# Like a group of NCCL alone, this one cannot carry what lies on the CPU.
distributed.init_process_group("cuda:gloo")
torch.manual_seed(distributed.get_rank())
together = {"distributed": True, "obs": "masked:m5"}
runs = {
    "scenes": abpkit.train("scenes.npy", out="scenes", resume=True, epochs=48, **together),
    "paper": abpkit.train("scenes.npy", preset="paper", size=8, steps=1, epochs=2, **together),
    "own": abpkit.train(
        "scenes.npy",
        obs=[Rolled(), Poisson(1000, simulates=True)],
        prior=Scaled(),
        generator=perceptron(10, (3, 16, 16), torch.nn.Sigmoid()),
        latent_dim=10,
        epochs=120,
        out="own",
        distributed=True,
    ),
    "table": abpkit.train(
        "table.npy",
        model="linear",
        obs="masked:nan",
        latent_dim=1,
        epochs=100,
        out="table",
        distributed=True,
    ),
}
rows = torch.eye(2).repeat_interleave(20, 0) + torch.randn(40, 2, generator=torch.Generator()) / 9
labels = [0, 0, *[-1] * 36, 1, 1]
options = {"model": "linear", "latent_dim": 1, "epochs": 2, "particles": 2, "out": "labelled"}
abpkit.train(rows, condition=labels, distributed=True, **options)
with pytest.raises(abpkit.AbpError, match="Start one process"):
    abpkit.train(model="sound", distributed=True)

shared = {name: run.model._run.tensors() for name, run in runs.items()}
latents = {name: state.pop("latents") for name, state in shared.items()}
report = {"names": runs["scenes"].names, "latents": latents["scenes"], "shared": shared}
torch.save(report, f"rank{distributed.get_rank()}.pt")
distributed.destroy_process_group()
