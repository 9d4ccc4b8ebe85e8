"""A piecewise-linear generator of patches, learned from the scans themselves by exact steps."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from abpkit.core.tensors import chunks
from abpkit.data.measurements import Measurements
from abpkit.data.store import Store
from abpkit.data.units import UNBOUNDED, Units
from abpkit.kinds.scans import denoising, reconstruction, wide_windows
from abpkit.kinds.scans.data_fit import DataFit
from abpkit.kinds.scans.denoising import DenoisingSteps
from abpkit.kinds.scans.instrument import USUAL_NOISE, Instrument
from abpkit.kinds.scans.patch_prior import (
    USUAL_PATCH_COMPONENTS,
    ChannelBasis,
    draw_deviations,
    first_mixtures,
    patch_energy,
    patch_side,
)
from abpkit.kinds.scans.peers import total_variation_peer, whole_lines
from abpkit.kinds.scans.plots import plot_slices
from abpkit.kinds.scans.reconstruction import (
    CLASSIFYING_NOISE,
    FIRST_NOISE,
    LAST_NOISE,
    STIFFNESS,
    Reconstruction,
    ReconstructionSteps,
)
from abpkit.kinds.scans.schema import ScanOptions, ScanSchema
from abpkit.learning.course import MAIN
from abpkit.learning.schedule import Budget, Schedule
from abpkit.learning.stage import Stage
from abpkit.learning.start import Guesses
from abpkit.methods.method import Method, Preview, Recover, Rows
from abpkit.methods.orders import Order, Sampled
from abpkit.methods.plots import Plot, Shown
from abpkit.methods.run import Run
from abpkit.methods.summarising import summarise
from abpkit.model.generator import Generator
from abpkit.model.mixture import MixtureGenerator, Mixtures
from abpkit.model.observation import Observation
from abpkit.runtime.errors import AbpError
from abpkit.runtime.progress import Report
from abpkit.runtime.seeds import stream
from abpkit.validation.judging import Judge, Metric
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.withholding import spaced

LEARNED_PIXELS = 2**19  # Twice as many, if they are observed directly.
LARGE_STACK = 2**24  # In measured values.
PIXELS_AT_ONCE = 2**17
NOISY_PIXELS_A_COMPONENT = 10_000  # In a camera's faint frames, fewer would teach only noise.
LEAST_SCALE = 0.35  # Many coils foretell a withheld line to within its noise, but not the picture.
NOISES = (USUAL_NOISE, 0.15**2, 0.3**2, 0.6**2)
NOISE_MARGIN = 0.04  # More noise also smooths, which alone lowers the loss a little.
SHARP_FROM = 0.7  # The second reconstruction learns only once the pictures are sharp.
NEGATIVE_SHARE = 0.05  # Less below zero than this, once smoothed, is only noise and aliasing.
PREVIEWED = 7
LARGE_PICTURE = 2**18  # In pixels, or in measured values.


class ScanMethod(Method[ScanOptions, ScanSchema]):
    """What a scan's method is with a network or without one."""

    def __init__(self, run: Run, mixtures: Mixtures) -> None:
        super().__init__(run)
        self.mixtures = mixtures
        self.starts = reconstruction.SmoothStarts()
        has_network = not isinstance(run.model.generator, MixtureGenerator)
        knows_the_noise = run.model.observation.sensor.direct or bool(run.schema.noise)
        self.needs_an_adviser = has_network or not knows_the_noise

    @property
    def is_complex(self) -> bool:
        return self.run.schema.complex

    @property
    def n_pixels(self) -> int:
        return math.prod(self.run.record.shape[1:])

    @property
    def plan(self) -> reconstruction.Plan:
        schema = self.run.schema
        if not schema.noise:
            return reconstruction.USUAL
        if min(self.run.record.shape[1:]) < reconstruction.LARGE_SIDE:
            return reconstruction.MEASURED
        return reconstruction.LARGE_CT if schema.positive else reconstruction.LARGE

    def instrument(self, problem: Problem) -> Instrument:
        return Instrument(problem.observation, problem.store, self.run.outline, self.run)

    def problem(self, store: Store, observation: Observation) -> Problem:
        instrument = Instrument(observation, store, self.run.outline, self.run)
        instrument.check()
        is_direct = observation.sensor.direct
        least_scale = LEAST_SCALE if self.run.schema.noise else 0.0
        return Problem(
            store,
            Metric(observation),
            [total_variation_peer(instrument, self.starts if self.plan.starts_smooth else None)],
            instrument.plain,
            withhold=partial(whole_lines, n_pixels=self.n_pixels, is_direct=is_direct),
            keeps_observed=False,
            scored=instrument.scored,
            # A withheld pixel's own noise would hide the error of its estimate.
            scales=(1.0, 1.0) if is_direct else (least_scale, math.inf),
        )

    def patch_stages(
        self, split: Split, name: str, epochs: int | None, most_components: int
    ) -> Iterator[Stage]:
        """The stages that learn the patches. The first has this `name`, and each has `epochs`."""
        instrument = self.instrument(split.shown)
        store = split.shown.store
        side = patch_side(instrument.observation)
        is_direct = instrument.observation.sensor.direct
        n_pictures = max(1, (1 + is_direct) * LEARNED_PIXELS // self.n_pixels)
        known = store[spaced(len(store), n_pictures)]
        if is_direct:
            schedule, carried = self._resumed(name, epochs or denoising.EM_STEPS, share=1.0)
            if schedule.done < 1:
                data = instrument.noisy_pictures(known)
                if self.run.schema.stabilised:
                    affordable = max(len(known) * self.n_pixels // NOISY_PIXELS_A_COMPONENT, 4)
                    most_components = min(most_components, affordable)
                steps = DenoisingSteps(
                    data, self.mixtures, side, most_components, schedule.seed, carried, self.settle
                )
                yield Stage(steps, schedule)
            return

        schedule, carried = self._resumed(name, epochs or self.plan.rounds // 2, share=0.3)
        if schedule.done < 1:
            self.run.calibration.nugget = self._measured_noise(instrument) or USUAL_NOISE
            rough = self._reconstruction(instrument.data_fit(known))
            if not carried:
                self.mixtures.set(
                    first_mixtures(rough.patches(rough.pictures, side, 0), most_components)
                )
            yield Stage(ReconstructionSteps(rough, 0.0, carried, self.settle), schedule)

        schedule, carried = self._resumed("sharp patches", epochs or self.plan.rounds, share=1.0)
        if schedule.done < 1:
            if split.adviser and not carried:
                self._choose_noise(instrument, split.adviser, schedule)
            sharp = self._reconstruction(instrument.data_fit(known))
            yield Stage(ReconstructionSteps(sharp, SHARP_FROM, carried, self.settle), schedule)

    def _reconstruction(self, data: DataFit) -> Reconstruction:
        return Reconstruction(self.mixtures, data, self.is_complex, self.plan, self.starts)

    def _resumed(self, name: str, epochs: int, share: float) -> tuple[Schedule, dict[str, Tensor]]:
        """A stage's noise falls over its budget. So if it had ended, it starts again."""
        course = self.run.course
        schedule = self.run.schedule(name, Budget(epochs), share)
        if schedule.done < 1 and schedule.state.ended:
            course.restart(name)
            schedule = self.run.schedule(name, Budget(epochs), share)
        return schedule, course.carried.get(name, {})

    def _measured_noise(self, instrument: Instrument) -> float:
        """The noise that a raw file showed, as a share of the pictures' variance, or else 0."""
        gain = float(instrument.observation.sensor.measurement_gain) * instrument.unit
        return float(self.run.schema.noise / gain) ** 2

    def _choose_noise(self, instrument: Instrument, judge: Judge, schedule: Schedule) -> None:
        is_known = instrument.least_variance is not None or self._measured_noise(instrument)
        if is_known or not judge.has_enough:
            return

        def candidates() -> Iterator[tuple[float, Tensor]]:
            for noise in NOISES:
                data = instrument.data_fit(judge.known, noise)
                yield (
                    noise,
                    instrument.unit * self._reconstruction(data).run(self.plan.rounds // 2),
                )
                if not schedule.has_time_to_prepare():
                    return

        if schedule.has_time_to_prepare():
            self.run.calibration.nugget = judge.best(candidates(), margin=NOISE_MARGIN)[0]

    def settle(self) -> None:
        """Bring up to date whatever follows from the mixtures."""

    def parts(self, problem: Problem) -> list[slice]:
        return chunks(len(problem.store), self.n_pixels, PIXELS_AT_ONCE)

    def from_patches(
        self, instrument: Instrument, known: Measurements, seed: int, report: Report
    ) -> Tensor:
        """The pictures, in their own units."""
        if instrument.observation.sensor.direct:
            rng = stream(seed, "imputation")
            first = instrument.unit * instrument.noisy_pictures(known).denoised(self.mixtures, rng)
            if not self.run.schema.stabilised:
                return first
            return wide_windows.refined(known.values.where(known.observed, first), first)
        data = instrument.data_fit(known)
        return instrument.unit * self._reconstruction(data).run(self.plan.rounds, report)

    def draws(
        self, instrument: Instrument, known: Measurements, mean: Tensor, seed: int, count: int
    ) -> Iterator[Tensor]:
        """The patches' own deviations, as far as the measurements leave room for them."""
        basis = ChannelBasis.of(mean, self.is_complex)
        pictures = basis.forward(mean / instrument.unit)
        noise = None
        classifying_noise: Tensor | float = LAST_NOISE**2
        if instrument.observation.sensor.direct:
            noise = instrument.noisy_pictures(known).noise(self.mixtures.means)
            classifying_noise = CLASSIFYING_NOISE**2 * noise
        key = int(known.counts.sum()), len(known)
        for index in range(count):
            rng = stream(seed, "draw", index, key)
            drawn = draw_deviations(self.mixtures, pictures, classifying_noise, noise, index, rng)
            deviation = basis.back(drawn)
            if noise is None:
                data = instrument.data_fit(known)
                deviation = data.unseen(deviation * data.visible, STIFFNESS / FIRST_NOISE**2)
            yield mean + self.run.calibration.spread * instrument.unit * deviation

    def sample(self, order: Order, rng: torch.Generator) -> Sampled:
        raise AbpError("A model of scans only recovers them. For plausible ones, use --samples.")

    def preview(self, problem: Problem) -> Preview:
        def inputs(known: Measurements) -> dict[str, Tensor]:
            if problem.observation.sensor.direct:
                return {"observed": known.values.where(known.observed, torch.nan)}
            return {"plain reconstruction": problem.plain(known)}

        def rival(known: Measurements) -> dict[str, Tensor]:
            peer, strength = self.run.calibration.best_peer(problem.peers)
            return {peer.name: peer.fill(known, strength)}

        # Each picture's peer and draws are solved for anew, so only the first part is shown.
        count = min(PREVIEWED, len(problem.store), self.parts(problem)[0].stop)
        is_costly = max(self.n_pixels, problem.store.size) > LARGE_PICTURE
        return Preview(torch.arange(count), inputs, rival, draws_spread=True, is_costly=is_costly)

    def plot_results(self, shown: Shown) -> Iterator[Plot]:
        yield plot_slices(shown)


class Outline(Generator):
    """Holds the units of whole pictures, and the spread of their principal components' scores."""

    deviations: Tensor

    def build(self, shape: tuple[int, ...], latent_dim: int) -> nn.Module:
        self.register_buffer("deviations", torch.ones(latent_dim))
        return nn.Identity()


class PiecewiseScan(ScanMethod):
    """The method whose generator makes patches. A picture's Z is its scores in a PCA."""

    def __init__(self, run: Run, generator: MixtureGenerator) -> None:
        super().__init__(run, generator.mixtures)
        self.generator = generator
        outline = Outline().assemble(run.record.shape, run.settings.latent_dim)
        self.outline = run.keep("outline.", outline)
        run.outline = self.outline

    def training_split(self, store: Store) -> Split:
        """Only a few pictures are learned from, so a large stack is not copied whole."""
        if len(store) * store.size > LARGE_STACK:
            rows = spaced(len(store), max(1, 2 * LEARNED_PIXELS // self.n_pixels))
            store = store.sample(rows)
        return super().training_split(store)

    def stages(self, split: Split) -> Iterator[Stage]:
        problem = split.shown
        if not self.run.course.main.step:
            size = math.prod(self.run.record.shape)
            guesses = Guesses(problem.store, self.parts(problem), problem.plain, size)
            summarise(self.run, guesses, scan_units(guesses.sample, self.run.schema))
            scores = self._scores(guesses.sample)
            self.outline.deviations = scores.square().mean(0).sqrt().clamp(min=1e-6)
        most_components = self.generator.pieces or USUAL_PATCH_COMPONENTS
        yield from self.patch_stages(split, MAIN, self.run.settings.epochs, most_components)

    def settle(self) -> None:
        self.generator.adopt(self.mixtures[0])

    def _scores(self, pictures: Tensor) -> Tensor:
        scores = self.run.summary.scores(self.outline, pictures)
        return functional.pad(scores, (0, self.outline.latent_dim - scores.shape[1]))

    def recover(self, problem: Problem, seed: int, trained: bool) -> Recover:
        instrument = self.instrument(problem)

        def recover(rows: Rows, report: Report) -> Estimate:
            known = problem.store[rows]
            mean = self.run.summary.clamp(self.from_patches(instrument, known, seed, report))
            standard = ChannelBasis.of(mean, self.is_complex).forward(mean / instrument.unit)
            return Estimate(
                mean,
                latents=self._scores(mean) / self.outline.deviations,
                generated=mean,
                anomaly=patch_energy(self.mixtures, standard, LAST_NOISE**2),
                draws=partial(self.draws, instrument, known, mean, seed),
                without_generator=partial(problem.plain, known),
            )

        return recover

    def decode(self, latents: Tensor) -> Tensor:
        summary = self.run.summary
        scores = (latents * self.outline.deviations)[:, : len(summary.pca_basis)]
        return summary.from_scores(self.outline, scores)


def scan_units(pictures: Tensor, schema: ScanSchema) -> Units:
    """The units of some plain reconstructions. All channels share one unit."""
    is_complex = schema.complex
    bounds = UNBOUNDED.clone()
    smooth = functional.avg_pool2d(pictures, 4)
    below = float((-smooth).clamp(min=0).sum())
    above = float(smooth.clamp(min=0).sum())
    # A camera's zero is only its darkest shade as a whole, and single pixels are darker.
    has_a_true_zero = not (is_complex or schema.stabilised)
    if schema.positive or (has_a_true_zero and below < NEGATIVE_SHARE * above):
        bounds[0] = 0
    centre = pictures.mean((0, 2, 3))
    variances = pictures.var((0, 2, 3))
    unit = (variances.sum() if is_complex else variances.mean()).sqrt()
    return Units.spread_about(centre, unit.expand_as(centre), bounds)
