"""Gaps in a series of maps: how to imitate them, and the usual ways to fill them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.recovery.holdout import Holdout
from abpkit.recovery.problems import Inpainting
from abpkit.recovery.processes import PictureProcess
from abpkit.runtime.limits import check_held_series
from abpkit.runtime.seeds import stream

HIDDEN_SHARES = (0.15, 0.85)  # Of a date's observed values, under a borrowed cloud.
MOST_MODES, ROUNDS = 20, 12
_TRIES = 20


def borrowed_clouds(seen: Tensor, dates: Tensor, rng: torch.Generator, heavy: float = 0) -> Tensor:
    """On some dates, the observed values that another date's gaps would cover.

    seen: [dates, channels, height, width], on the CPU.
    heavy: the share of them that are clouded as the date of a typical gap is, even wholly.
    """
    hidden, counts = torch.zeros_like(seen), seen.flatten(1).sum(1)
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
                hidden[date], least = covered, miss
            if not least:
                break
    return hidden


def clear_dates(seen: Tensor, rng: torch.Generator) -> Tensor:
    """Those that have enough observed to hide some of it, in a random order."""
    counts = seen.flatten(1).sum(1)
    dates = (counts > 0.02 * counts.max()).nonzero()[:, 0]
    return dates[torch.randperm(len(dates), generator=rng)]


class MapProcess(PictureProcess):
    """Maps in their own units."""

    baseline, level, sequential = "linear interpolation in time", 0.0, True

    def error_unit(self, unit: Tensor) -> Tensor:
        """One variable's errors are in its units, and several's in standard deviations."""
        return (unit if len(unit) > 1 else torch.ones_like(unit)).view(-1, 1, 1)


class CloudFilling(Inpainting):
    def simple_fill(self, known: Measurements) -> Tensor:
        assert known.acquisition is not None
        filled = linear_in_time(known.values, known.observed, known.acquisition)
        return filled.where(known.observed.any(0), self.generator.centre.view(-1, 1, 1))

    def shown(self, count: int) -> Tensor:
        """Dates that are partly clouded, spread over the series."""
        counts = self.store.counts
        dates = (counts / counts.max() - 0.5).abs().argsort(stable=True)[: 3 * count].sort().values
        return dates[torch.linspace(0, len(dates) - 1, min(count, len(dates))).long()]

    def hold_out(self, share: float, rng: torch.Generator) -> Holdout | None:
        check_held_series(len(self.store) * self.store.size)
        seen = self.store.on_host(slice(None)).observed
        dates = clear_dates(seen, rng)
        hidden = borrowed_clouds(seen, dates[: max(2, round(2.5 * share * len(dates)))], rng)
        hidden &= (seen & ~hidden).any(0)  # No pixel may turn into land.
        return Holdout(torch.arange(len(seen)), hidden, False) if hidden.any() else None


def linear_in_time(values: Tensor, seen: Tensor, dates: Tensor) -> Tensor:
    """Each place's gaps, from its nearest observed dates. Beyond the ends, from the end."""
    count = len(values)
    index = torch.arange(count, device=values.device).view(-1, *[1] * (values.ndim - 1))
    before = index.where(seen, -1).cummax(0).values
    after = index.where(seen, count).flip(0).cummin(0).values.flip(0)
    before, after = before.where(before >= 0, after), after.where(after < count, before)
    before, after = before.clamp(0, count - 1), after.clamp(0, count - 1)
    share = (dates[index] - dates[before]) / (dates[after] - dates[before])
    return values.gather(0, before).lerp(values.gather(0, after), share.nan_to_num(0, 0, 0))


def dineof(values: Tensor, seen: Tensor, dates: Tensor, smoothing: float = 0.0) -> Iterator[Tensor]:
    """DINEOF's method: fills of [dates, places] from truncated SVDs, with one more mode each time.

    smoothing: the reach of a filter on the modes in time, in typical steps between dates.
    """
    mean = values[seen].mean()
    filled, reach = (values - mean) * seen, smoothing * dates.diff().median() + 1e-9
    blur = (-((dates[:, None] - dates) / reach).square().clamp(max=60) / 2).softmax(1)
    modes = filled.new_empty(len(filled), 0)
    for count in range(1, min(MOST_MODES, len(values) - 1, values.shape[1]) + 1):
        fresh = torch.randn(len(filled), 1, generator=stream(0, "dineof", count))
        modes = torch.cat([modes, fresh.to(filled.device)], 1)
        for _ in range(ROUNDS):
            modes = torch.linalg.qr(blur @ (filled @ (filled.T @ (blur.T @ modes)))).Q
            filled = filled.where(seen, modes @ (modes.T @ filled))
        yield filled + mean
