"""Fill a made-up weather station's log, and say how sure each fill is.

Run: python examples/timeseries.py
"""

from numpy.random import default_rng

import abpkit
from abpkit.kinds.timeseries.example import weather

log = weather(720, default_rng(0))
run = abpkit.train(log, model="timeseries", out="runs/timeseries")
result = abpkit.infer(run.model, log, samples=8)
print(result.recovered.join(result.spread.add_suffix("_sd"))[log.temperature.isna()])
