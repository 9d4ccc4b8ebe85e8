"""Recover pictures from a tenth of their pixels, then make new ones (experiments 3 and 5).

Run: python examples/object.py [FOLDER]
"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None
run = abpkit.train(data, model="object", obs="masked:p0.9", out="runs/object")
print(run.evaluation)
abpkit.synthesize(run.model, size=448, out="runs/object/samples.png")
abpkit.synthesize(run.model, interpolate=[0, 1, 2, 3], out="runs/object/between.png")
