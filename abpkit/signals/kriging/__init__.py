"""Kriging: estimate a signal from its measurements and a first guess, with nothing learned."""
