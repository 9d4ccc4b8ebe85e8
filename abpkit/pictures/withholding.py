"""Withhold pixels at the pictures' own size, from every stage and at every size."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from abpkit.core.tensors import chunks
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.pictures.trials import MOST_PIXELS, Masks, at_the_models_size, masks_for, without
from abpkit.signals.kriging.gaps import push_pull

JUDGED_PIXELS = MOST_PIXELS // 10


@dataclass(frozen=True)
class WithheldPixels:
    """Some damaged `pictures` by their places, with pixels that score and pixels that advise."""

    pictures: dict[int, Tensor]
    scoring: Masks
    advising: Masks

    @classmethod
    def of(cls, pictures: dict[int, Tensor], rng: torch.Generator) -> Self:
        if not pictures:
            return cls({}, [], [])
        scoring = masks_for(pictures, JUDGED_PIXELS, rng)
        taken = dict(scoring)
        advising = masks_for(pictures, JUDGED_PIXELS, rng)
        return cls(pictures, scoring, [(n, hidden & ~taken[n]) for n, hidden in advising])

    @property
    def for_advice(self) -> dict[int, Tensor]:
        """The pictures, less the pixels that score."""
        return without(self.pictures, self.scoring)

    @property
    def for_learning(self) -> dict[int, Tensor]:
        """The pictures, less all the withheld pixels."""
        return without(self.for_advice, self.advising)

    def kept_from(self, store: Store, fit: str) -> Store:
        """The measurements at the model's size, with no trace of those pixels in their averages."""
        pictures = self.for_learning
        shape = store.values.row_shape
        small = {
            place: at_the_models_size(pictures[place], shape, fit) for place, _ in self.scoring
        }

        def part(rows: slice) -> Measurements:
            known = store.on_host(rows)
            values = known.values.clone()
            for place in small.keys() & range(rows.start, rows.stop):
                values[place - rows.start] = small[place]
            gaps = values.isnan()
            if known.mask is None:  # Whole pictures at the model's size must stay whole.
                filled = push_pull(values.nan_to_num(), ~gaps) if gaps.any() else values
                return replace(known, values=filled)
            hidden = gaps if known.mask.shape[1] > 1 else gaps.any(1, keepdim=True)
            return replace(known, values=values).hiding(hidden)

        return Store(map(part, chunks(len(store), store.size)), store.shard).to(store.device)
