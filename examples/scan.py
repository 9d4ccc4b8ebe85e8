"""Recover MRI slices from a quarter of their k-space: python examples/scan.py [SLICES]"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None  # Without it, built-in phantoms.
run = abpkit.train(data, obs="fourier:simulate=4", out="runs/scan", overwrite=True)
print(f"{run.evaluation.psnr:.1f} dB, beside {run.evaluation.baseline_psnr:.1f} for the baseline")
