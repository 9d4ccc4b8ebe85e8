"""Fill an outage in a made-up log, and say how sure each fill is.

Run: python examples/timeseries.py
"""

import numpy as np
import pandas as pd

import abpkit

rng = np.random.default_rng(0)
hours = np.arange(720)
outside = 12 + 5 * np.sin(2 * np.pi * hours / 24) + rng.normal(0, 0.3, len(hours)).cumsum()
inside = 15 + 0.4 * outside + rng.normal(0, 0.2, len(hours))
times = pd.date_range("2024-05-01", periods=len(hours), freq="h")
log = pd.DataFrame({"time": times, "outside": outside, "inside": inside})
log.loc[300:311, "outside"] = np.nan

run = abpkit.train(log, model="timeseries", out="runs/timeseries", overwrite=True)
result = abpkit.infer(run.model, log, samples=32)
fills = result.recovered.assign(sd=result.spread.outside, truth=outside)
print(fills[log.outside.isna()])
