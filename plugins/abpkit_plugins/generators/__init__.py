"""What `--generator` may name.

A checkpoint stores the name, so it is a promise about weights: a changed network takes a new one.
"""
