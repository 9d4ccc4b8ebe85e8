"""Which of the examples one process owns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from abpkit.runtime.distributed import ALONE, Group
from abpkit.runtime.errors import AbpError


def deal(count: int, group: Group) -> range:
    """This process's places among so many. Dealt in turn, each shard is like the whole."""
    if count < group.size:
        raise AbpError(
            f"DATA: {count} examples are too few for {group.size} processes. Start fewer."
        )
    return range(group.rank, count, group.size)


@dataclass(frozen=True)
class Shard:
    """rows: where this process's examples stand among all `total` of them, in rising order."""

    rows: Tensor
    total: int
    group: Group = ALONE

    @classmethod
    def dealt(cls, count: int, group: Group = ALONE) -> Self:
        return cls(torch.tensor(deal(count, group)), count, group)

    @classmethod
    def of(cls, places: Sequence[int], group: Group) -> Self:
        """From places that may have holes, where a file could not be read."""
        own = torch.tensor(places)
        everyone = torch.cat(group.all_gather(own)).sort().values
        return cls(torch.searchsorted(everyone, own), len(everyone), group)

    def keys(self, copies: int) -> Tensor:
        """Where this process's latents stand among everyone's."""
        return (self.total * torch.arange(copies)[:, None] + self.rows).flatten()

    def find(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Which of some rows of the whole are owned here, and their indices in this shard."""
        owned = torch.isin(wanted, self.rows).nonzero()[:, 0]
        return owned, torch.searchsorted(self.rows, wanted[owned])

    def pick(self, fetch: Callable[[Tensor], Tensor], wanted: Tensor) -> Tensor:
        """For every process: what `fetch` gives for some rows of the whole, whoever owns them."""
        owned, indices = self.find(wanted)
        return _merged(self.group.all_gather((owned, fetch(indices).cpu())))

    def assemble(self, values: Tensor) -> Tensor | None:
        """For the root alone: everyone's [copies · examples, ...], in the order of the whole."""
        if self.group.size == 1:
            return values.cpu()
        pieces = self.group.gather((self.keys(len(values) // len(self.rows)), values.cpu().clone()))
        return _merged(pieces) if pieces else None

    def assemble_names(self, names: list[str]) -> list[str]:
        """Likewise. The others get none."""
        pieces = self.group.gather(list(zip(self.rows.tolist(), names, strict=True)))
        return [name for _, name in sorted(pair for piece in pieces for pair in piece)]


def _merged(pieces: list[tuple[Tensor, Tensor]]) -> Tensor:
    like = pieces[0][1]
    whole = like.new_empty(sum(len(places) for places, _ in pieces), *like.shape[1:])
    for places, values in pieces:
        whole[places] = values
    return whole
