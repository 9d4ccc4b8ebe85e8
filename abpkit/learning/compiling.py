"""`--compile`: both back-propagations and the update of W, as one graph."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from abpkit.core.loop import Energy, Steps, Visit
from abpkit.data.measurements import Measurements
from abpkit.learning.back_propagation import BackPropagation
from abpkit.learning.optimiser import taken_gradients
from abpkit.learning.schedule import Schedule
from abpkit.model.model import GenerativeModel
from abpkit.runtime.devices import send
from abpkit.runtime.errors import AbpError, AbpWarning
from abpkit.runtime.graphs import Graph, form_of, tensors_of
from abpkit_kernels.checking import first_line
from abpkit_kernels.operators import as_operators

MOST_GRAPHS = 6  # A part that needs more changes too often for compiling to pay.


@dataclass(frozen=True)
class _Given:
    """All that differs from one step to the next, on the device."""

    rows: Tensor
    seed: Tensor
    scalars: Tensor
    known: Measurements

    def tensors(self) -> list[Tensor]:
        measured = [part for part in vars(self.known).values() if part is not None]
        return [self.rows, self.seed, self.scalars, *measured]


class CompiledSteps(Steps[Visit]):
    """The same `steps`, traced once and then replayed. If that fails, they run as they are.

    Gathering a minibatch, renewing the optimiser's bases and learning σ stay outside the graph.
    With several processes, so does the update, which must wait for their summed gradient.
    """

    def __init__(self, steps: BackPropagation, schedule: Schedule) -> None:
        self.steps = steps
        self.schedule = schedule
        minibatches = schedule.rounds.minibatches(0)
        self.batch_size = min(map(len, minibatches))
        self.graphs: dict[Hashable, Graph] = {}
        self.replayed: set[Hashable] = set()
        self.has_failed = False

    def infer(self, visit: Visit) -> Visit:
        """The graph infers too, so this only gives every minibatch one size."""
        return replace(visit, rows=visit.rows[: self.batch_size])

    def learn(self, visit: Visit, inferred: Visit) -> Energy:
        steps = self.steps
        results = None if visit.holds or self.has_failed else self._attempt(inferred)
        if results is None:
            return steps.learn(inferred, steps.infer(inferred))
        known, (energy, prediction, *gradients) = results
        optimiser = steps.optimiser
        with torch.no_grad():
            if steps.group.size > 1:
                steps.group.sum_in_place(gradients)
                optimiser.update(optimiser.weights, gradients, optimiser.moments, optimiser.scalars)
            optimiser.observe(gradients, visit)
        if steps.learns_noise:
            steps.learn_noise(prediction, known)
        return Energy(energy.clone(), steps.n_observed(inferred.rows))

    def _attempt(self, visit: Visit) -> tuple[Measurements, list[Tensor]] | None:
        given = self._gathered(visit)
        try:
            return given.known, self._run(given)
        except (AbpError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            taken_gradients(self.steps.optimiser.weights)
            self.has_failed = True
            message = f"--compile: it fails here ({first_line(error)}). The usual step is used."
            warnings.warn(message, AbpWarning, stacklevel=1)
            return None

    def _gathered(self, visit: Visit) -> _Given:
        chains = self.steps.chains
        count = len(chains.measurements)
        device = chains.latents.device
        rows = send(visit.rows.clone(), device)
        seed = send(torch.tensor(visit.seed), device)
        self.steps.optimiser.prepare(visit)
        known = chains.measurements[visit.rows % count]
        return _Given(rows, seed, self.steps.optimiser.scalars, known)

    def _run(self, given: _Given) -> list[Tensor]:
        model = self.steps.chains.model.train()
        state = self._state()
        form = form_of(model, [*given.tensors(), *state])
        # Compiling is no part of the training that `--minutes` pays for.
        with nullcontext() if form in self.replayed else self.schedule.paused():
            if form in self.graphs:
                self.replayed.add(form)
                return self.graphs[form](given.tensors(), state)
            if len(self.graphs) == MOST_GRAPHS:
                raise RuntimeError("a part of the model keeps changing its form")
            with _calling_operators(model):
                step = partial(self._step, given)
                self.graphs[form], results = Graph.traced(step, given.tensors(), state)
            return results

    def _state(self) -> list[Tensor]:
        """Each tensor that the step may read or change, once."""
        tensors = [*tensors_of(self.steps.chains.model), *self.steps.optimiser.tensors().values()]
        return list({id(tensor): tensor for tensor in tensors}.values())

    def _step(self, given: _Given) -> list[Tensor]:
        """The function that is traced. It gives the energies, the prediction and the gradients."""
        steps = self.steps
        optimiser = steps.optimiser
        copies = steps.chains.copies_in(given.rows)
        posterior = steps.chains.posterior_of(given.rows, given.known, copies)
        batch = steps.chains.minibatch_of(posterior, given.seed)
        point = steps.back_propagate(batch, steps.moved(batch))
        gradients = taken_gradients(optimiser.weights)
        if steps.group.size == 1:
            with torch.no_grad():
                optimiser.update(optimiser.weights, gradients, optimiser.moments, given.scalars)
        return [point.data_energy, point.prediction, *gradients]

    def settle(self, last: bool) -> None:
        self.steps.settle(last)

    def carried(self) -> dict[str, Tensor]:
        return self.steps.carried()


@contextmanager
def _calling_operators(model: GenerativeModel) -> Iterator[None]:
    """Let the model reach its kernels as operators, which a trace records whole."""
    runtime = model.runtime
    model.use(replace(runtime, kernels=as_operators(runtime.kernels)))
    try:
        yield
    finally:
        model.use(runtime)
