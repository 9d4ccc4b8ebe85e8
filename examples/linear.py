"""Factor analysis: three factors for each row of a table.

Run: python examples/linear.py [TABLE]
"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None
run = abpkit.train(data, model="linear", obs="masked:nan", latent_dim=3, out="runs/linear")
print("The factors of the first rows:", run.latents[:5], sep="\n")
