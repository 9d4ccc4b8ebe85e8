"""Move Z."""
