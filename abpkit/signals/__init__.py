"""Numerical parts that several kinds of data use."""
