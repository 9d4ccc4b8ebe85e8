"""Fill, validate, score, and say how sure."""
