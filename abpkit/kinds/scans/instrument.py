"""An observation model of pictures, on the scale on which they have unit variance."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.kinds.scans.data_fit import DataFit
from abpkit.kinds.scans.denoising import NoisyPictures
from abpkit.methods.run import Run
from abpkit.model.generator import Generator
from abpkit.model.observation import Observation
from abpkit.runtime.errors import AbpError
from abpkit.runtime.seeds import stream
from abpkit.signals.kriging.decoding import is_linear
from abpkit.signals.kriging.gaps import push_pull

LEAST_NOISE = 0.02  # Of the mean variance. Even where no photon is expected, some may come.
USUAL_NOISE = 0.07**2  # Unless withheld values say otherwise, as a share of the pictures' variance.
FAINTEST_NOISE = USUAL_NOISE / 50


@dataclass
class Instrument:
    """What measured some pictures, as the patches' method sees it.

    outline: has the pictures' shape and units. run: has their bounds and the chosen noise.

    Those are looked up at each use, since training sets them.
    """

    observation: Observation
    store: Store
    outline: Generator
    run: Run

    def check(self) -> None:
        observation = self.observation
        likelihood = observation.likelihood
        if likelihood.logits or (observation.sensor.direct and not likelihood.denoises):
            raise AbpError(
                f"--obs {observation.spec}: --model scan needs noise or an instrument. "
                "Add +noisy, or use --model object."
            )
        blank = torch.zeros(1, *self.run.outline.shape, device=self.store.device)
        first = self.store[:1]
        if not is_linear(observation.sense, first, blank) or observation.sense(blank, first).any():
            raise AbpError(f"--obs {observation.spec}: it is not linear. Use --model object.")

    @property
    def unit(self) -> float:
        return float(self.run.outline.unit.mean())

    @property
    def least_variance(self) -> float | None:
        """The least variance of the noise, or None if the likelihood does not know it."""
        some = self.store[:: math.ceil(len(self.store) / 16)]
        variance = self.observation.likelihood.variance(some.values)
        return (
            None
            if variance is None
            else LEAST_NOISE * float(variance[some.observed].mean()) + 1e-30
        )

    def visible(self, known: Measurements) -> Tensor:
        """1 at the pixels that the sensor can see at all, and 0 at the others."""
        differs = known.acquisition is not None and known.acquisition.ndim > 2
        like = known if differs else self.store[:1]
        blank = torch.zeros(len(like), *self.run.outline.shape, device=self.store.device)
        weights = torch.rand(like.values.shape, generator=stream(0, "visible")).to(blank.device)
        with torch.enable_grad():
            measured = self.observation.sense(blank.requires_grad_(), like)
        return (torch.autograd.grad(measured, blank, weights)[0] != 0).float()

    def noisy_pictures(self, known: Measurements) -> NoisyPictures:
        """The noisy pictures of a sensor that sees them directly."""
        unit = self.unit
        least = self.least_variance

        def variance(pictures: Tensor) -> Tensor:
            if self.run.schema.stabilised:
                return torch.full_like(pictures, unit**-2)
            found = self.observation.likelihood.variance(unit * pictures)
            assert found is not None
            return found.clamp(min=least) / unit**2

        return NoisyPictures(replace(known, values=known.values / unit), variance)

    def data_fit(self, known: Measurements, noise_share: float | None = None) -> DataFit:
        """The data's energy. A `noise_share` replaces the chosen one, unless the noise is known."""
        observation = self.observation
        unit = self.unit
        gain = float(observation.sensor.measurement_gain) * unit
        variance = observation.likelihood.variance(self._local_means(known))
        if variance is None:
            variance = known.values.new_full(
                (), (noise_share or self.run.calibration.nugget) * gain**2
            )
        else:
            variance = variance.clamp(min=5 * (self.least_variance or 0))
        # Far less noise than the prior's own errors would only slow the solvers.
        variance = variance.clamp(min=FAINTEST_NOISE * gain**2)

        def sense(pictures: Tensor, like: Measurements) -> Tensor:
            return observation.sense(unit * pictures, like)

        is_positive = bool(self.run.summary.bounds[0].min() == 0)
        return DataFit(
            sense,
            known,
            weights=known.observed / variance,
            shape=self.run.outline.shape,
            noise=float(variance.mean().sqrt()) / gain,
            lowest=0.0 if is_positive else -math.inf,
            visible=self.visible(known),
        )

    def _local_means(self, known: Measurements) -> Tensor:
        """A count is a poor guess at its own mean."""
        if known.values.ndim != 4:
            return known.values
        box = (7, 7) if self.observation.sensor.direct else (1, 3)
        padding = box[0] // 2, box[1] // 2
        sums = functional.avg_pool2d(known.values, box, 1, padding)
        counts = functional.avg_pool2d(known.observed.float(), box, 1, padding)
        return sums / counts.clamp(min=1e-3)

    def plain(self, known: Measurements) -> Tensor:
        """The pictures as they are, zero-filled, or about as back-projection gives them."""
        if self.observation.sensor.direct:
            return known.values if known.mask is None else push_pull(known.values, known.mask)
        return self.unit * self.data_fit(known).plain()

    def scored(self, known: Measurements) -> Tensor:
        """Under real noise, the originals can judge only what the result has not seen."""
        observation = self.observation
        has_real_noise = observation.sensor.direct and not observation.likelihood.simulates
        return ~known.observed if has_real_noise else self.visible(known).bool()
