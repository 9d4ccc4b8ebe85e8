"""Each factor is an Ornstein-Uhlenbeck process, whose correlation falls with time."""

import torch
from torch import Tensor

from abpkit.plugin import AbpError, Layout, Neighbours, Prior, hookimpl

CLOSEST = 0.95  # The correlation of two maps of one moment, as from two satellites.
REACHES = 2.0 ** torch.arange(-3, 7)  # Those tried, in typical steps between dates.


class Temporal(Prior):
    """Factors that drift in real time, each at its own pace, over dates that may be irregular."""

    learns_online = True
    couples_examples = True

    reach: Tensor  # The time over which each factor's correlation falls by e.
    step: Tensor  # Between dates, typically.

    def prepare(self, layout: Layout, rng: torch.Generator) -> None:
        if not layout.ordered or len(layout.shape) > 1:
            raise AbpError(f"the examples of --model {layout.model} are not a sequence.")
        self.register_buffer("reach", torch.ones(layout.shape))
        self.register_buffer("step", torch.ones(()))

    def _links(self, neighbours: Neighbours) -> list[tuple[Tensor, Tensor]]:
        """For the date before and the date after: its latents, and their correlation with these."""
        sequence = neighbours.sequence
        index = neighbours.index
        links = []
        for other in (index - 1, index + 1):
            inside = other.clamp(0, len(sequence) - 1)
            dates = neighbours.dates
            apart = self.step if dates is None else (dates[inside] - dates[index]).abs()[:, None]
            links.append(
                (
                    sequence[inside],
                    CLOSEST * (-apart / self.reach).exp() * (inside == other)[:, None],
                )
            )
        return links

    def energy(self, latents: Tensor, neighbours: Neighbours) -> Tensor:
        (before, back), (after, forth) = self._links(neighbours)
        past = (latents - back * before).square() / (1 - back.square())
        future = (after - forth * latents).square() / (1 - forth.square())
        return (past + future * (forth > 0)).sum(1) / 2

    def curvature(self) -> Tensor:
        correlation = CLOSEST * (-self.step / self.reach).exp()
        return (1 + correlation) / (1 - correlation)

    def fit(self, latents: Tensor, influence: Tensor) -> None:
        self.fit_in_time(latents, torch.arange(len(latents), device=latents.device).float())

    def fit_in_time(self, latents: Tensor, dates: Tensor) -> None:
        """Give each factor the likeliest of some reaches."""
        if len(dates) < 2:
            return
        apart = dates.diff()
        self.step = apart.median().clamp(min=1e-3)
        reaches = self.step * REACHES.to(dates.device)
        rho = CLOSEST * (-apart[:, None] / reaches[:, None, None]).exp()
        unit = latents / latents.square().mean(0).sqrt().clamp(min=1e-6)
        cost = (unit[1:] - rho * unit[:-1]).square() / (1 - rho**2) + (1 - rho**2).log()
        self.reach = reaches[cost.sum(1).argmin(0)]

    def sample(self, shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
        latents = torch.randn(shape, generator=rng)
        rho = CLOSEST * (-self.step / self.reach).exp()
        for date in range(1, len(latents)):
            latents[date] = rho * latents[date - 1] + (1 - rho**2).sqrt() * latents[date]
        return latents


@hookimpl
def abp_priors() -> dict[str, type[Prior]]:
    return {"temporal": Temporal}
