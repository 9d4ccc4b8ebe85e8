"""Learn one sound, and make eleven new seconds of it (experiment 2).

Run: python examples/sound.py [SOUND]
"""

import sys

import abpkit

data = sys.argv[1] if len(sys.argv) > 1 else None
run = abpkit.train(data, model="sound", out="runs/sound")
print(abpkit.synthesize(run.model, seconds=11, out="runs/sound/more.wav").paths)
