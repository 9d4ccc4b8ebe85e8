"""Whether the rows of a table follow one another in time, and how. None of it needs torch."""
