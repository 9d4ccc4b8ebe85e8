"""Lay a few pictures out on a plane, as in the paper's panel of lions and tigers.

Run: python examples/panel.py [FOLDER]
"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None
run = abpkit.train(data, model="object", latent_dim=2, minutes=1, out="runs/panel")
print(abpkit.synthesize(run.model, grid=9, out="runs/panel/panel.png").paths)
