"""Gaps in a series of maps: how to imitate them, and the usual ways to fill them."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.model.generator import Generator
from abpkit.runtime.seeds import stream
from abpkit.signals.interpolation import linear_in_time
from abpkit.validation.peers import Peer
from abpkit.validation.withholding import Withheld

HIDDEN_SHARES = (0.15, 0.85)  # Of a date's observed values, under a borrowed cloud.
MOST_MODES = 20
MOST_ROUNDS = 12
LEAST_COVERAGE = 0.05
_TRIES = 20


def borrowed_clouds(seen: Tensor, dates: Tensor, rng: torch.Generator, heavy: float = 0) -> Tensor:
    """The observed values of some dates that another date's gaps would cover.

    seen: [dates, channels, height, width], on the CPU.
    heavy: the share of them that are clouded as the date of a typical gap is, even wholly.
    """
    hidden = torch.zeros_like(seen)
    counts = seen.flatten(1).sum(1)
    gaps = (seen.any(0).sum() - counts).float()
    partly = (gaps > 0) & (counts > 0)
    for date in dates.tolist() if gaps.any() else ():
        is_heavy = torch.rand((), generator=rng) < heavy or not partly.any()
        chances, (fewest, most) = (
            (gaps, (HIDDEN_SHARES[0], 1)) if is_heavy else (partly.float(), HIDDEN_SHARES)
        )
        least = torch.inf
        for donor in torch.multinomial(chances, _TRIES, replacement=True, generator=rng):
            covered = seen[date] & ~seen[donor]
            if not covered.any():  # All dates may have their gaps in one place.
                covered = seen[date] & (~seen[donor] & seen.any(0)).roll(seen.shape[-1] // 2, -1)
            share = float(covered.sum() / counts[date])
            if (miss := max(fewest - share, share - most, 0)) < least:
                hidden[date] = covered
                least = miss
            if not least:
                break
    return hidden & (seen & ~hidden).any(0)  # No pixel may turn into land.


def like_clouds(store: Store, share: float, rng: torch.Generator) -> Withheld:
    seen = store.on_host(slice(None)).observed
    dates = clear_dates(seen, rng)
    n_clouded = max(2, round(2.5 * share * len(dates)))
    light = borrowed_clouds(seen, dates[:n_clouded:2], rng)
    heavy = borrowed_clouds(seen & ~light, dates[1:n_clouded:2], rng, heavy=1)
    return Withheld(torch.arange(len(seen)), light | heavy)


def clear_dates(seen: Tensor, rng: torch.Generator) -> Tensor:
    """The dates that have enough observed to hide some of it, in a random order."""
    counts = seen.flatten(1).sum(1)
    dates = (counts > 0.02 * counts.max()).nonzero()[:, 0]
    return dates[torch.randperm(len(dates), generator=rng)]


def dineof(values: Tensor, seen: Tensor, dates: Tensor, smoothing: float = 0.0) -> Iterator[Tensor]:
    """Fills of [dates, places] from truncated SVDs, with one more mode each time.

    This is the method of DINEOF (Beckers and Rixen, 2003), with subspace iteration for the SVD.
    smoothing: the reach of a filter on the modes in time, in typical steps between dates.
    """
    mean = values[seen].mean()
    filled = (values - mean) * seen
    reach = smoothing * dates.diff().median() + 1e-9
    blur = (-((dates[:, None] - dates) / reach).square().clamp(max=60) / 2).softmax(1)
    modes = filled.new_empty(len(filled), 0)
    for count in range(1, min(MOST_MODES, len(values) - 1, values.shape[1]) + 1):
        fresh = torch.randn(len(filled), 1, generator=stream(0, "dineof", count))
        modes = torch.cat([modes, fresh.to(filled.device)], 1)
        for _ in range(MOST_ROUNDS):
            modes = torch.linalg.qr(blur @ (filled @ (filled.T @ (blur.T @ modes)))).Q
            filled = filled.where(seen, modes @ (modes.T @ filled))
        yield filled + mean


def interpolation_in_time(generator: Generator) -> Peer:
    """The peer of straight lines in time. A place never observed gets the generator's mean."""

    def fill(known: Measurements) -> Tensor:
        assert known.acquisition is not None
        filled = linear_in_time(known.values, known.observed, known.acquisition)
        return filled.where(known.observed.any(0), generator.centre.view(-1, 1, 1))

    return Peer.simple("linear interpolation in time", fill, needs_all=True)


def dineof_peer(generator: Generator) -> Peer:
    """DINEOF as a peer, in the generator's units. Its strength is the number of modes."""

    def path(known: Measurements, counts: Iterable[float]) -> Iterator[Tensor]:
        assert known.acquisition is not None
        centre = generator.centre.view(-1, 1, 1)
        unit = generator.unit.view(-1, 1, 1)
        ever_observed = known.observed.any(0)
        seen = known.observed[:, ever_observed]
        filled = ((known.values - centre) / unit)[:, ever_observed] * seen
        fills = dineof(filled, seen, known.acquisition)
        # DINEOF's users leave out the dates that are nearly empty, as no mode can be fitted to one.
        is_usable = seen | (seen.float().mean(1, keepdim=True) >= LEAST_COVERAGE)
        n_modes = 0
        for count in counts:
            while n_modes < count:
                filled = next(fills, filled)
                n_modes += 1
            maps = torch.zeros_like(known.values)
            maps[:, ever_observed] = linear_in_time(filled, is_usable, known.acquisition)
            yield centre + unit * maps

    counts = range(1, MOST_MODES + 1)
    return Peer("DINEOF's method", path, counts, usual=1, patience=3, needs_all=True)
