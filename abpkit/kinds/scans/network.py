"""A scan's method where a network is asked for: its f(Z) is blended with the patches' result."""

from collections.abc import Callable, Iterator
from functools import partial

from torch import Tensor

from abpkit.data.measurements import Measurements
from abpkit.data.units import Units
from abpkit.kinds.scans.instrument import Instrument
from abpkit.kinds.scans.method import ScanMethod, scan_units
from abpkit.kinds.scans.patch_prior import USUAL_PATCH_COMPONENTS
from abpkit.kinds.scans.reconstruction import LAST_NOISE, STIFFNESS
from abpkit.learning.stage import Stage
from abpkit.learning.start import Guesses
from abpkit.methods.method import Recover, Rows
from abpkit.methods.run import Run
from abpkit.model.mixture import Mixtures
from abpkit.network.network import Network
from abpkit.network.presets import recoverer_of
from abpkit.network.training import initialise, is_ruined, network_stage
from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Report, unreported
from abpkit.validation.problem import Estimate, Problem, Split

TRUSTS = (0.0, 0.1, 0.25, 0.5)
NETWORK_SHARE = 0.4  # Of `--minutes`.


class ScanWithNetwork(ScanMethod):
    def __init__(self, run: Run) -> None:
        super().__init__(run, Mixtures())
        run.keep("mixtures.", self.mixtures)
        self.network = Network(run, self._units, independent=True)

    def _units(self, problem: Problem, guesses: Guesses) -> Units:
        return scan_units(guesses.sample, self.run.schema)

    def stages(self, split: Split) -> Iterator[Stage]:
        initialise(self.network, split.shown)
        yield network_stage(self.network, split, NETWORK_SHARE)
        yield from self.patch_stages(split, "patches", None, USUAL_PATCH_COMPONENTS)
        self.run.calibration.trust = 0.0
        judge = split.adviser
        if judge and judge.has_enough:
            recoverer = recoverer_of(self.network, split.shown, self.run.settings.seed)
            _, generated = recoverer.infer(judge.known, self.model.latents[judge.rows])
            blended = self._blend(
                self.instrument(split.shown), judge.known, generated, self.run.settings.seed
            )
            self.run.calibration.trust = judge.best((x, blended(x)) for x in TRUSTS)[0]

    def _blend(
        self,
        instrument: Instrument,
        known: Measurements,
        generated: Tensor,
        seed: int,
        report: Report = unreported,
    ) -> Callable[[float], Tensor]:
        """The pictures at any trust in f(Z). It changes only what the measurements leave open."""
        if not len(self.mixtures):  # The run was stopped before it learned any.
            return lambda trust: generated
        from_patches = self.from_patches(instrument, known, seed, report)
        change = (generated - from_patches) * instrument.visible(known)
        if not instrument.observation.sensor.direct:
            data = instrument.data_fit(known)
            change = instrument.unit * data.unseen(
                change / instrument.unit, STIFFNESS / LAST_NOISE**2
            )
        return lambda trust: self.run.summary.clamp(from_patches + trust * change)

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        instrument = self.instrument(problem)
        recoverer = recoverer_of(self.network, problem, seed)

        def recover(rows: Rows, report: Report) -> Estimate:
            known = problem.store[rows]
            latents, generated = recoverer.infer(
                known, self.model.latents[rows] if trained else None
            )
            blended = self._blend(instrument, known, generated, seed, report)
            mean = blended(self.run.calibration.trust)
            return Estimate(
                mean,
                latents,
                generated,
                recoverer.anomaly_scores(known, latents),
                draws=partial(self.draws, instrument, known, mean, seed),
                without_generator=partial(blended, 0.0),
            )

        return recover

    def draws(
        self, instrument: Instrument, known: Measurements, mean: Tensor, seed: int, count: int
    ) -> Iterator[Tensor]:
        if not len(self.mixtures):
            raise AbpError("--samples: this run has not finished. Finish it with --resume.")
        return super().draws(instrument, known, mean, seed, count)

    def has_failed(self, problem: Problem, first: Estimate) -> bool:
        return is_ruined(self.run, problem, first)

    def migrate(self, tensors: dict[str, Tensor], format_version: int) -> None:
        """Format 4 had one mixture, of [components, channels, ...]."""
        means = tensors.pop("local.means").transpose(0, 1)
        tensors["mixtures.means"] = means
        tensors["mixtures.covariances"] = tensors.pop("local.covariances").transpose(0, 1)
        tensors["mixtures.weights"] = tensors.pop("local.counts").expand(len(means), -1)
        if means.shape[1] == 1:  # It stood in for one that was not yet learned.
            tensors |= Mixtures().state_dict(prefix="mixtures.")
