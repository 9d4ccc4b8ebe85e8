"""Algorithm 1, its start and its optimiser."""
