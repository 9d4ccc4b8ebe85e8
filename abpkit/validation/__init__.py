"""Withhold values, score beside the peers, calibrate intervals and give the verdict."""
