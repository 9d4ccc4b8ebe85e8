"""Every loop of a fill, cut to a few turns. For tests of what happens, and not of how well."""

from abpkit.kinds import all_kinds

TURNS = {
    "api.recovering.COSTLY_PREVIEW_DRAWS": 1,
    "api.recovering.PREVIEW_DRAWS": 1,
    "inference.curvature.PROBES": 4,
    "core.factors.inference.SWEEPS": 2,
    "kinds.maps.kriging.UPDATES": 4,
    "kinds.maps.peers.MOST_MODES": 2,
    "kinds.maps.peers.MOST_ROUNDS": 2,
    "kinds.maps.practice.FOLDS": 2,
    "kinds.objects.low_rank.ROUNDS": 2,
    "pictures.trials.MOST_DRAWS": 1,
    "pictures.refinement.MOST_UPDATES": 4,
    "kinds.scans.data_fit.MENDING_STEPS": 2,
    "kinds.scans.denoising.EM_STEPS": 2,
    "kinds.scans.denoising.IMPUTATIONS": 1,
    "kinds.scans.reconstruction.ROUNDS": 4,
    "kinds.scans.total_variation.MOST_STEPS": 2,
    "kinds.tables.ensemble.MAX_ENSEMBLE": 2,
    "kinds.timeseries.smoothed.DRAW_ITERATIONS": 3,
    "kinds.timeseries.method.ITERATIONS": 3,
    "kinds.timeseries.method.SPREAD_DRAWS": 2,
    "kinds.timeseries.steps.LEARNING_ITERATIONS": 3,
    "signals.kriging.decoding.ITERATIONS": 2,
    "signals.kriging.steering.ITERATIONS": 1,
    "signals.processes.ITERATIONS": {"steered": 1, "quick": 1, "converged": 1},
    "validation.calibration.CALIBRATING_DRAWS": 1,
}


def shorten(monkeypatch):
    for name, value in TURNS.items():
        monkeypatch.setattr(f"abpkit.{name}", value)
    for kind in all_kinds():
        for defaults in filter(lambda x: "inference_steps" in x, kind.defaults.values()):
            monkeypatch.setitem(defaults, "inference_steps", 2)
            monkeypatch.setitem(defaults, "averaged_steps", 1)
