"""A method whose pictures may be of another size than its model's, and are judged at their own."""

from dataclasses import replace
from typing import TypeVar

from torch import Tensor

from abpkit.methods.method import SchemaT
from abpkit.methods.run import Run
from abpkit.methods.validating import Verdict
from abpkit.network.presets import preset_of
from abpkit.pictures.full_size import FullSize
from abpkit.pictures.method import PictureMethod
from abpkit.pictures.options import PictureOptions
from abpkit.pictures.trials import Trial, damaged_pictures
from abpkit.pictures.upsampling import Upsampler
from abpkit.pictures.withholding import WithheldPixels
from abpkit.runtime.errors import quietly
from abpkit.runtime.seeds import stream
from abpkit.validation.problem import Split

PictureOptionsT = TypeVar("PictureOptionsT", bound=PictureOptions)


class OwnSizeMethod(PictureMethod[PictureOptionsT, SchemaT]):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.upsampler = run.keep("upsampler.", Upsampler())
        self._at_own_size: Verdict | None = None  # Between the last stage and the validation.

    def withheld_pixels(self, split: Split) -> WithheldPixels:
        """Some of the pictures' own, if those are not the model's. Only the root has them."""
        rng = stream(self.run.settings.seed, "withheld pixels")
        return WithheldPixels.of(self._damaged_at_own_size(split), rng)

    def judge_at_own_size(
        self, full_size: FullSize, trials: list[Trial], count: int, unit: float
    ) -> None:
        """Score the trials of so many pictures, in a reported `unit`. That is then the verdict."""
        if trials:
            scores, evidence = full_size.verdict(trials, unit)
            self._at_own_size = replace(scores, examples=count), evidence

    @property
    def _fit(self) -> str:
        return str(self.run.options.fit or "stretch")

    def without(self, withheld: WithheldPixels, split: Split) -> Split:
        """The split in which training is shown nothing of some pixels at the pictures' own size."""
        store = withheld.kept_from(split.shown.store, self._fit)
        adviser = split.adviser
        if adviser:
            whole = withheld.kept_from(split.whole, self._fit)[adviser.rows]
            held = whole.hiding(~adviser.held.observed)
            adviser = replace(adviser, known=store[adviser.rows], held=held)
        return replace(split, shown=self.problem(store, split.shown.observation), adviser=adviser)

    def _damaged_at_own_size(self, split: Split) -> dict[int, Tensor]:
        run = self.run
        can_refine = run.settings.held_back and not self.model.observation.likelihood.logits
        if not (can_refine and preset_of(run).trains and run.shard.group.is_root):
            return {}
        return damaged_pictures(split.at_own_size(), run.record.shape)

    def validate(self, split: Split) -> Verdict | None:
        """Validate as usual. For pictures larger than the model's, their own size decides."""
        verdict = self.run.shard.group.broadcast(self._at_own_size)
        self._at_own_size = None
        if verdict is None:
            return super().validate(split)
        with quietly():  # At the model's size it only sets the width of the intervals.
            super().validate(split)
        _, evidence = verdict
        self.run.calibration.peer_won = False
        self.run.calibration.record(evidence.peer_errors, evidence.coverage())
        return verdict
