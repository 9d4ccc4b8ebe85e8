"""Withhold some of a method's observed values, and judge its estimate of them."""

from collections.abc import Callable

from abpkit.data.store import Store
from abpkit.methods.run import Run
from abpkit.model.observation import Observation
from abpkit.runtime.seeds import stream
from abpkit.validation.evaluation import Evaluation
from abpkit.validation.evidence import Evidence
from abpkit.validation.judging import Judge
from abpkit.validation.problem import Estimate, Problem, Split
from abpkit.validation.verdict import validate
from abpkit.validation.withholding import Withheld

Verdict = tuple[Evaluation, Evidence]
Posing = Callable[[Store, Observation], Problem]  # A method's `problem`.


def split_of(
    run: Run, pose: Posing, problem: Problem, share: float, seed: int, with_adviser: bool = False
) -> Split:
    """Withhold about a share of the observed values. Half of their gaps go to any adviser."""
    store = problem.store
    withheld = problem.withhold(store, share, stream(seed, "held back")) if share else None
    withheld = withheld and withheld.if_enough(store)
    if withheld is None:
        return Split(problem, store)
    scoring, advising = withheld.halves(store) if with_adviser else (withheld, None)
    needs_all = run.model.prior.couples_examples or any(peer.needs_all for peer in problem.peers)

    def own_part(some: Withheld) -> Withheld:
        return (some.with_neighbours(store.shard.total) if needs_all else some).within(store.shard)

    withheld = own_part(withheld)
    shown = pose(withheld.remaining(store), problem.observation)
    known = shown.store[withheld.rows]
    held = own_part(scoring).values(store)
    likeness = problem.likeness(store, known, held) if problem.likeness else None
    judge = Judge(shown.metric, withheld.rows, known, held, likeness)
    if advising is None:
        return Split(shown, store, judge)
    adviser = Judge(shown.metric, withheld.rows, known, own_part(advising).values(store))
    return Split(shown, store, judge, adviser=adviser)


def verdict_on(
    run: Run, split: Split, estimate: Callable[[Judge], Estimate], usual_spread: float = 1.0
) -> Verdict | None:
    """Score and calibrate an `estimate` of the withheld values, if there are any.

    The `usual_spread` is the scale of the intervals where too few values are withheld to say.
    """
    calibration = run.calibration
    judge = split.judge
    calibration.forget_the_verdict()
    calibration.spread = 1.0 if judge and judge.has_enough else usual_spread
    if judge is None:
        return None
    return validate(judge, estimate(judge), split.shown.peers, calibration, split.shown.scales)
