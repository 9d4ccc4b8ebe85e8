"""Learning: the loop, where it starts, and what keeps it well conditioned."""
