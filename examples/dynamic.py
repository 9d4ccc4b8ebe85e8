"""Learn a moving texture, and let it run on (experiment 4).

Run: python examples/dynamic.py [VIDEO]
"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None
run = abpkit.train(data, model="dynamic", out="runs/dynamic")
print(abpkit.synthesize(run.model, frames=500, out="runs/dynamic/more.mp4").paths)
