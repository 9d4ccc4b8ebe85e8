"""Fill the clouds of a series of maps, and say how sure the fill is.

Run: python examples/grid.py [NETCDF]
"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None
run = abpkit.train(data, model="grid", out="runs/grid")
gaps = run.spread > 0
print(
    f"{gaps.sum():,} values filled, typically to within {run.spread[gaps].mean():.2g}.", run.paths
)
