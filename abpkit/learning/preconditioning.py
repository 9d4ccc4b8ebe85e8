"""Keep Z standardised and its step well scaled, without changing any f(Z)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from abpkit.core.loop import Visit
from abpkit.core.priors import Neighbours
from abpkit.data.store import Store
from abpkit.inference.curvature import diagonal_bound, gauss_newton
from abpkit.learning.extras import Extra, check_finite
from abpkit.learning.schedule import Schedule
from abpkit.model.model import GenerativeModel
from abpkit.model.prior import Prior
from abpkit.runtime.seeds import stream

INTERVAL = (50, 200)  # Steps between calibrations: few while the network changes fast.
_SHRINKAGE = 0.6
_ALIGNED_VECTORS = 4096
_STRETCHING = 1e-3
_LEAST_VARIANCE = 0.1  # With fewer examples than dimensions, some directions have none.


@dataclass(frozen=True)
class Preconditioner(Extra):
    """Gives each factor a step size of its own, and leaves the frame of Z alone.

    frugal: use half as many probes, and lean on the last calibration. then: what follows each.
    """

    model: GenerativeModel
    store: Store
    schedule: Schedule
    batch_size: int
    frugal: bool
    then: Extra

    @property
    def will_wait(self) -> bool:
        state = self.schedule.state
        interval = min(max(state.step // 3, INTERVAL[0]), INTERVAL[1])
        due = state.calibrated_at is None or state.step - state.calibrated_at >= interval
        return due and not self.schedule.holds

    def before(self, visit: Visit) -> None:
        if self.will_wait:
            self._calibrate()

    def settle(self, last: bool) -> None:
        if last and self.schedule.state.calibrated_at != self.schedule.state.step:
            self._calibrate()

    def _calibrate(self) -> None:
        model = self.model
        state = self.schedule.state
        group = self.schedule.group
        rng = group.stream(self.schedule.seed, "probe", state.step)
        first = state.calibrated_at is None
        probes = (2, 3 if first else 1) if self.frugal else (4, 1)
        matrix = gauss_newton(model, model.observation, self.store, self.batch_size, rng, *probes)
        matrix = group.sum(matrix) / group.size
        check_finite(state.step, matrix, model.latents)
        self._adapt(matrix, first)
        state.calibrated_at = state.step
        self.then.settle(last=False)

    def _adapt(self, matrix: Tensor, first: bool) -> None:
        self.model.curvature.copy_(diagonal_bound(matrix))


class Whitening(Preconditioner):
    """Whitens Z, and turns it so that the curvature is diagonal (parameter expansion)."""

    def _adapt(self, matrix: Tensor, first: bool) -> None:
        model = self.model
        group = self.schedule.group
        if self.frugal and not first:
            # Noise in so few probes makes some directions look flat, and Z would overshoot in
            # them. The frame is still nearly right from last time, so its diagonal is surer.
            matrix = matrix.lerp(matrix.diagonal().diag(), _SHRINKAGE)
        vectors = model.generator.interior(model.latents).movedim(1, -1).flatten(0, -2).double()
        count = int(group.sum(torch.tensor(len(vectors))))
        mean = group.sum(vectors.sum(0)) / count
        vectors -= mean
        variance, axes = torch.linalg.eigh(group.sum(vectors.T @ vectors) / count)
        root = (axes * variance.clamp(min=_LEAST_VARIANCE).sqrt()).T
        curvature, turn = torch.linalg.eigh(root @ matrix.double() @ root.T)
        # Unlike processors might give an eigenvector opposite signs.
        basis = group.broadcast((turn.flip(1).T @ root).cpu()).to(root.device)
        standard = (model.latents.movedim(1, -1) - mean.float()) @ basis.inverse().float()
        model.latents.copy_(standard.movedim(-1, 1))
        model.curvature.copy_(curvature.flip(0).clamp(min=0))
        model.generator.reframe(mean.float(), basis.float())


class Aligning(Preconditioner):
    """Gives Z the frame in which the prior finds it likeliest (parameter expansion).

    Small steps in Z and W together would take very long to turn it there.
    """

    def _adapt(self, matrix: Tensor, first: bool) -> None:
        model = self.model
        group = self.schedule.group
        vectors = model.generator.interior(model.latents).movedim(1, -1).flatten(0, -2)
        vectors, size = vectors[:: len(vectors) // _ALIGNED_VECTORS + 1], vectors.shape[1]
        starts = [torch.eye(size)]
        rng = stream(self.schedule.seed, "frame")
        starts += [
            torch.linalg.qr(torch.randn(size, size, generator=rng)).Q for _ in range(5 * first)
        ]
        tried = [_likeliest_frame(model.prior, vectors, start.to(vectors)) for start in starts]
        mixing, shift = group.broadcast(min(tried, key=lambda found: found[0])[1:])
        mixing = mixing.to(vectors)
        shift = shift.to(vectors)
        basis = mixing.inverse()
        model.latents.copy_((model.latents.movedim(1, -1) @ mixing + shift).movedim(-1, 1))
        model.generator.reframe(-shift @ basis, basis)
        super()._adapt(basis @ matrix @ basis.T, first)


def _likeliest_frame(prior: Prior, vectors: Tensor, start: Tensor) -> tuple[float, Tensor, Tensor]:
    """The least -log p of vectors @ mixing + shift, with that mixing and shift on the CPU."""
    mixing = start.contiguous().clone().requires_grad_()
    shift = vectors.new_zeros(len(start), requires_grad=True)
    search = torch.optim.LBFGS([mixing, shift], max_iter=40, line_search_fn="strong_wolfe")
    alone = Neighbours(vectors, torch.arange(len(vectors), device=vectors.device))

    def loss() -> Tensor:
        search.zero_grad()
        # A factor that never varies would else be stretched without end.
        value = prior.energy(vectors @ mixing + shift, alone).mean() - mixing.slogdet()[1]
        (value := value + _STRETCHING * mixing.square().sum()).backward()
        return value

    search.step(loss)
    with torch.enable_grad():
        return float(loss().detach()), mixing.detach().cpu(), shift.detach().cpu()
