"""Hide 30% of a table's cells, fill them in, and see how close that came.

Run: python examples/vector.py [TABLE]
"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None
run = abpkit.train(data, model="vector", obs="masked:p0.3", out="runs/vector")
scores = run.evaluation
print(f"Error {scores.mae:.3f}; with {scores.baseline}, {scores.baseline_mae:.3f}.")
