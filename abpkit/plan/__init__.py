"""What each cell is, and what becomes of it. It is decided before anything is learned."""
