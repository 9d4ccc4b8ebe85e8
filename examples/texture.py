"""Learn one texture, and make a larger piece that tiles (experiment 1).

Run: python examples/texture.py [PICTURE]
"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None
run = abpkit.train(data, model="texture", out="runs/texture")
tile = abpkit.synthesize(run.model, size=(640, 448), tileable=True, out="runs/texture/tile.png")
print(tile.paths)
