import torch
from torch.nn.functional import logsigmoid

from abpkit import core
from abpkit.plugin import hookimpl


class Barker(core.Sampler):
    """Barker's proposal: a random step whose sign, in each factor, leans downhill."""

    largest_step = 0.7

    def step(self, posterior, state, rng):
        here = posterior.at(state.z)
        move = self.step_size * core.normal(here.z, rng)
        uphill = here.gradient * move / self.temperature
        move = torch.where(core.uniform(move, rng) < torch.sigmoid(-uphill), move, -move)
        there = posterior.at(here.z + move)

        forth = logsigmoid(-here.gradient * move / self.temperature)
        back = logsigmoid(there.gradient * move / self.temperature)
        gain = (posterior.energy_at(here) - posterior.energy_at(there)) / self.temperature
        accepted = core.uniform(gain, rng).log() < gain + (back - forth).flatten(1).sum(1)
        moved = accepted.view(-1, *[1] * (move.ndim - 1))
        return core.State(torch.where(moved, there.z, here.z)), core.Info(here, accepted)


@hookimpl
def abp_samplers():
    return {"barker": Barker}
