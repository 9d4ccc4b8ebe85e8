"""Measurements and their storage."""
