"""A vector autoregression, and its two exact steps."""
