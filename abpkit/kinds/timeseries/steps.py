"""Stochastic EM for a log: draw all gaps at once, and fit the process to the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from abpkit.core.autoregression.inference import GapPosterior, Innovations
from abpkit.core.autoregression.learning import fit_autoregression
from abpkit.core.autoregression.model import Autoregression, Paths
from abpkit.core.loop import Energy, Steps, Visit
from abpkit.runtime.seeds import stream
from abpkit.signals.interpolation import moving_sum

ROUGH_ITERATIONS = 4  # Of conjugate gradients, for a path that only has to tell the volatility.
LEARNING_ITERATIONS = 16
REACHES = (160, 10)  # In steps: volatility changes slowly, and then quickly about that.
PRIOR_STEPS = 2.0  # Each local mean counts so many steps of the usual size too.
LEAST_VOLATILITY = 0.2
PACED_WAITS = (0.01, 16)
LEAST_CHANGE = 0.05  # Of the mean, so that a change of zero has a logarithm.
TRUST = 0.5  # The power of its estimate, which is noisy, that the volatility is taken to be.


def _is_measured(paths: Paths) -> Tensor:
    """Where a shock is known, and not an echo of the fill."""
    return paths.seen & paths.seen.roll(1, 0) & (paths.ages > 0)[:, None]


def volatility_of(shocks: Tensor, paths: Paths, usual: Tensor, period: int) -> Tensor:
    """The volatility S_t, from the shocks' mean size at that time of day and at nearby steps."""
    counts = _is_measured(paths).float()
    sizes = counts * shocks.abs() / usual
    volatility = torch.ones_like(sizes)
    if period:
        phases = torch.arange(len(sizes), device=sizes.device) % period
        total, count = (
            x.new_zeros(period, x.shape[1]).index_add_(0, phases, x) for x in (sizes, counts)
        )
        volatility = ((total + 2 * PRIOR_STEPS) / (count + 2 * PRIOR_STEPS))[phases]
    for reach in REACHES:
        total, count = (
            moving_sum(moving_sum(x, reach), reach) / (2 * reach + 1)
            for x in (sizes / volatility, counts)
        )
        volatility *= (total + PRIOR_STEPS) / (count + PRIOR_STEPS)
    return volatility.clamp(min=LEAST_VOLATILITY) ** TRUST


def pace_of(paths: Paths, waits: Tensor) -> Tensor:
    """[steps, features]: the factor wait^γ on the volatility, where waits are uneven.

    A random walk has γ = ½ and white noise 0. It is the slope of the log changes on the log waits.
    """
    if (waits == 1).all():
        return waits[:, None].expand_as(paths.values)
    logs = waits.clamp(*PACED_WAITS).log()[:, None]
    changes = paths.values.diff(dim=0, prepend=paths.values[:1]).abs()
    counts = _is_measured(paths).float()
    total = counts.sum(0).clamp(min=1)
    centred = counts * (logs - (counts * logs).sum(0) / total)
    sizes = (changes + LEAST_CHANGE * (counts * changes).sum(0) / total + 1e-9).log()
    slopes = (centred * sizes).sum(0) / (centred.square().sum(0) + 1)
    return (slopes.clamp(0, 0.5) * logs).exp()


def posterior_of(
    process: Autoregression, guess: Paths, period: int, waits: Tensor
) -> tuple[GapPosterior, Tensor]:
    """The posterior of one block's gaps, and a path that is nearer to its mean than the guess."""
    innovations = Innovations(process, guess)
    pace = pace_of(guess, waits)
    calm = GapPosterior(innovations, guess.seen, pace)
    rough = calm.mean(guess.values, ROUGH_ITERATIONS)
    shocks = innovations.shocks(rough) / pace
    volatility = pace * volatility_of(shocks, guess, process.usual_shocks, period)
    return GapPosterior(innovations, guess.seen, volatility), rough


Completed = list[tuple[Paths, Tensor]]  # Each block's path, and its volatility.


@dataclass(frozen=True)
class PathSteps(Steps[Completed]):
    """Stochastic EM for a log. W starts from a `guess` that has straight lines in its gaps."""

    processes: Sequence[Autoregression]
    guess: Paths
    period: int
    waits: Tensor

    def infer(self, visit: Visit) -> Completed:
        completed = []
        for index, process in enumerate(self.processes):
            own = self.guess.only(process.features)
            if not visit.step:
                completed.append((own, pace_of(own, self.waits)))
                continue
            posterior, start = posterior_of(process, own, self.period, self.waits)
            drawn = posterior.draw(start, stream(visit.seed, index), LEARNING_ITERATIONS)
            completed.append((replace(own, values=drawn), posterior.volatility))
        return completed

    def learn(self, visit: Visit, inferred: Completed) -> Energy:
        energies = []
        for process, (paths, volatility) in zip(self.processes, inferred, strict=True):
            fit_autoregression(process, paths, volatility)
            sizes = Innovations(process, paths).shocks(paths.values).abs()
            sizes /= pace_of(paths, self.waits)
            counts = _is_measured(paths) + 1e-3  # A feature may never be seen twice in a row.
            process.usual_shocks = (sizes * counts).sum(0) / counts.sum(0) + 1e-6
            energies.append(0.5 - process.whiteners[-1].diagonal().log())
        total = torch.cat(energies)
        return Energy(total.sum(), len(total))
