"""A linear factor model, and its two exact steps."""
