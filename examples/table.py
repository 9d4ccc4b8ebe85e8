"""Impute a table, and make more rows like it: python examples/table.py [TABLE]"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None  # Without it, built-in parcels.
run = abpkit.train(data, model="table", out="runs/table", overwrite=True)
print(abpkit.synthesize(run.model, count=5).table)
